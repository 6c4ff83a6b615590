_target_: cauchy.Cauchy
lam: 0.01
width: 1.0
