_target_: shufflevr.NonconvexLogistic
name: nonconvex_logistic
lam: 0.01
l1: 0.0
class_weight: null # balanced, or weights by class, such as {1:5}
fit_intercept: false # true adds an intercept that is not penalised
