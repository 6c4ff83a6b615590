# @package _global_
# How the best step of an ill-conditioned problem changes with n. Held-out rows only serve to cut n.
epochs: 20
log_every: 20
arithmetic: ideal
widen: 3
problem:
  lam: 1e-5
report:
  against: n
  criterion: loss
  metrics: [loss_residual]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: a9a,w8a
      dataset.test_fraction: 0.975,0.9,0.6
      algo: adj_sarah,rr_sarah
      lr: 0.125/L,0.25/L,0.5/L,1/L,2/L
      seed: range(3)
    grids:
      adj_sarah:
        lr: "'16/(n*L)','32/(n*L)','64/(n*L)','128/(n*L)','256/(n*L)','512/(n*L)','1024/(n*L)','2048/(n*L)'"
