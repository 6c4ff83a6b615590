# @package _global_
# The protocol of the paper's Figure 1: tuned on the kernels, and drawn from the pseudocode as written.
# With arithmetic=ideal it is the same race without rounding, and nothing is run again.
epochs: 40
rerun_best: ${if_in:${arithmetic},[fast],literal,null}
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
