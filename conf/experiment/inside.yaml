# @package _global_
# What the correction weights do to the direction v, at a stable step and at an unstable one.
epochs: 2
inner_every: 1
report:
  study: inside

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo: adj_sarah,adj_sarah_capped,rr_sarah
      lr: 0.03,0.25
      seed: range(5)
