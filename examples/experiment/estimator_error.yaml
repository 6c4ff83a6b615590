# @package _global_
# The error of SARAH's estimator at the end of each epoch, with and without the paper's weights.
lr: 0.01
epochs: 20
report:
  metrics: [grad_norm_sq, estimator_error_sq]
  first_epoch: 0
  width: page
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo: with_weights,without_weights
      seed: range(5)
