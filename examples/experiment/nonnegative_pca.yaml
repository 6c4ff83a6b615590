# @package _global_
# ProxSARAH, Prox-SVRG and ProxRR on non-negative PCA.
defaults:
  - override /problem: variance
  - override /term: nonnegative_ball

init: 1.0 # it is projected. At 0 every gradient vanishes.
max_passes: 30
report:
  first_epoch: 0
  labels: {rr_sarah: ProxSARAH, rr_svrg: Prox-SVRG, sgd: ProxRR}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo: rr_sarah,rr_svrg,sgd
      lr: 0.1,0.03,0.01,3e-3,1e-3,3e-4,1e-4
      seed: range(3)
