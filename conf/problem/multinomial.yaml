_target_: shufflevr.Multinomial
name: multinomial
lam: 0.01
l1: 0.0
