# @package _global_
# The paper's Figure 1. Steps are tuned with the fast kernels, and each best one is then run again as
# the reference implementation does. With arithmetic=ideal there is no rounding floor, and no second run.
epochs: 40
rerun_best: ${if_in:${arithmetic},[fast],literal,null}
skip_idle: ${if_in:${report.x},[seconds],false,true}
dataset:
  normalize: ${if_in:${dataset.name},[w8a,ijcnn1,file],none,rows}
report:
  study: figure1

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: w8a,fashion_mnist,ijcnn1
      algo: adj_sarah,rr_sarah,rr_svrg
      lr: 1,0.5,0.1,0.05,0.01,0.005,0.001
      seed: range(10)
