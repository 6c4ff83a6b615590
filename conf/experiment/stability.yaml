# @package _global_
# Where each method converges, over the step size and lambda.
epochs: 30
arithmetic: ideal # in float64, rounding decides what adj_sarah does at large steps
report:
  study: stability

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem.lam: 0.0003,0.001,0.003,0.01,0.03,0.1
      algo: adj_sarah,adj_sarah_capped,rr_sarah,rr_svrg
      lr: 4,2,1,0.5,0.25,0.12,0.06,0.03,0.015,0.008,0.004
