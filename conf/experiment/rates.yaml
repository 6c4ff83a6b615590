# @package _global_
# The expected error after K epochs, on a small sum of quadratics. As in the theorems, each K gets
# a run of its own, with a step that falls as log(nK)/K.
defaults:
  - override /dataset: synthetic
  - override /problem: least_squares

dataset:
  n: 16
  d: 2
problem:
  lam: 1.0
lr: log(n*epochs)/(mu*n*epochs)
log_every: 1000
tracking:
  enabled: false # thousands of tiny runs would crowd the store
report:
  against: epochs
  mean: arithmetic
  fit: true
  first_epoch: 0

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo: sgd,adj_sarah
      epochs: 8,32,128,512
      seed: range(200)
    grids:
      sgd:
        sampler: iid,shuffle_once,rr
