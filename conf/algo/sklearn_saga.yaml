_target_: shufflevr.methods.solvers.SklearnSaga
name: sklearn_saga
