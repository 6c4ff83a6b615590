# @package _global_
# SGD in an order that reads w, against three that do not, on equal budgets.
defaults:
  - override /algo: sgd
  - override /schedule: warm_up

max_passes: 40
widen: 2
dataset:
  test_fraction: 0.2
measure:
  auc: auc.auc
report:
  metrics: [loss_residual, auc]
  ylim: {auc: [0.9, 0.94]}
  width: page

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      sampler: alternating,rr,shuffle_once,iid
      lr: 0.1,0.03,0.01,0.003
      seed: range(3)
