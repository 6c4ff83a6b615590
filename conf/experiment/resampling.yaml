# @package _global_
# Importance resampling on rows as they are shipped, whose L is about ten times its mean.
max_passes: 150
stop_residual: 1e-10
widen: 2
dataset:
  normalize: none
problem:
  lam: 1/n
report:
  first_epoch: 0

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: w8a
      algo: rr_svrg,saga,rr_sarah,adj_sarah
      resample: false,true
      lr: 16/L,8/L,4/L,2/L,1/L,0.5/L,0.25/L
      seed: range(3)
    grids:
      adj_sarah:
        lr: "'8192/(n*L)','4096/(n*L)','2048/(n*L)','1024/(n*L)','512/(n*L)','256/(n*L)','128/(n*L)'"
