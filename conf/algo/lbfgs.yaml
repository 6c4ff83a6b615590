_target_: shufflevr.methods.solvers.Lbfgs
name: lbfgs
