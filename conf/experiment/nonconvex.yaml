# @package _global_
# The three methods in both modes, on both non-convex problems.
epochs: 40
report:
  study: nonconvex
  band: none # inexact mode's noise would flood the panels

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: nonconvex_logistic,mlp
      mode: exact,inexact
      algo: adj_sarah,rr_sarah,rr_svrg
      lr: 1,0.3,0.1,0.03,0.01,0.003,0.001
      seed: range(3)
