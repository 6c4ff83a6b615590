_target_: shufflevr.LeastSquares
name: least_squares
lam: 0.01
l1: 0.0
fit_intercept: false # true adds an intercept that is not penalised
