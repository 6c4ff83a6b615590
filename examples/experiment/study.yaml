# @package _global_
# My method against tuned baselines, for the experiments section of a paper.
epochs: 40
batch: 32
problem:
  lam: 1/n
dataset:
  test_fraction: 0.2
report:
  tune: [algo.momentum]
  metrics: [loss_residual, distance_sq]
  width: column
  band: minmax

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: w8a,a9a
      algo: heavy_ball,rr_svrg,rr_sarah,sgd
      algo.momentum: 0.5,0.9 # only heavy_ball has this key
      lr: 32/L,16/L,8/L,4/L,2/L,1/L
      seed: range(3)
    grids:
      heavy_ball:
        lr: 16/L,8/L,4/L,2/L,1/L,0.5/L,0.25/L
      sgd:
        schedule: inverse
        lr: 8/L,4/L,2/L,1/L,0.5/L,0.25/L,0.12/L
