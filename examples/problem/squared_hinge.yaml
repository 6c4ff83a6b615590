_target_: squared_hinge.SquaredHinge
lam: 0.01
l1: 0.0
