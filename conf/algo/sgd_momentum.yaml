_target_: shufflevr.methods.SgdMomentum
name: sgd_momentum
beta: 0.9
