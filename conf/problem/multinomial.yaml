_target_: shufflevr.Multinomial
name: multinomial
lam: 0.01
