# @package _global_
# Our tuned methods beside SciPy's L-BFGS and scikit-learn's SAGA, on an ill-conditioned problem.
defaults:
  - override /dataset: w8a

max_passes: 100
stop_residual: 1e-12
widen: 2
problem:
  lam: 1/n
report:
  x: seconds
  metrics: [loss_residual]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo: adj_sarah,rr_sarah,rr_svrg,saga,lbfgs,sklearn_saga
      lr: 2/L,1/L,0.5/L,0.25/L
      seed: range(3)
    grids:
      adj_sarah:
        lr: 0.04/L,0.02/L,0.01/L,0.005/L
