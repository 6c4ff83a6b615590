# @package _global_
# Inexact mode against shuffled SGD as n grows, with the step, m and schedule tuned alike for all.
defaults:
  - override /dataset: synthetic
  - override /mode: inexact

epochs: 30
stop_residual: 1e-4
widen: 2
report:
  against: n
  tune: [mode.m, schedule]
  x: grad_evals

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset.n: 40000,200000,1000000
      algo: adj_sarah,rr_sarah,rr_svrg,sgd
      mode.m: 2048,8192,32768
      mode.growth: 1,1.25
      schedule: constant,inverse
      lr: "'4/(m0*L)','8/(m0*L)','16/(m0*L)','32/(m0*L)','64/(m0*L)','128/(m0*L)','256/(m0*L)'"
      seed: range(3)
