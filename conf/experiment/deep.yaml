# @package _global_
# The paper's three methods against SGD with momentum and Adam, on a small network.
# It needs the torch extra.
defaults:
  - override /dataset: fashion_mnist
  - override /problem: torch

epochs: 10
batch: 256
dataset:
  normalize: none
  test_fraction: 0.2
mode:
  m: 12000
report:
  study: nonconvex
  metrics: [loss, grad_norm_sq, test_accuracy]
  first_epoch: 0

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      mode: exact,inexact
      algo: adj_sarah,rr_sarah,rr_svrg,sgd_momentum,adam
      lr: 1,0.3,0.1,0.03,0.01
    grids:
      adj_sarah: {lr: "0.1,0.03,0.01,0.003,0.001"}
      adam: {lr: "0.03,0.01,0.003,0.001"}
