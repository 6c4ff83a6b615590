# @package _global_
# The methods of the paper's Table 1 and others, each tuned on a grid of its own.
epochs: 60
measure_memory: true
report:
  study: table1
  x: grad_evals
  band: none # 23 bands would hide the curves

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: w8a,ijcnn1
      algo: gd,sgd,sgd_momentum,smg,nasg,adam,iag,diag,piag,cyclic_saga,saga,avrg,prox_dfinito,rr_svrg,nfg_svrg,l_svrg,l_katyusha,rr_sarah,shuffled_sarah,nfg_sarah,isarah,adj_sarah,adj_sarah_capped
      lr: 3,1,0.3,0.1,0.03,0.01,3e-3,1e-3
      seed: range(3)
    grids:
      gd: {lr: "300,100,50,30,10,3"}
      sgd: &small {lr: "1e-2,3e-3,1e-3,3e-4,1e-4,3e-5"}
      smg: *small
      nasg: {lr: "3e-3,1e-3,3e-4,1e-4,3e-5"}
      sgd_momentum: {lr: "3e-4,1e-4,3e-5,1e-5,3e-6"}
      adam: {lr: "1e-3,3e-4,1e-4,3e-5,1e-5,3e-6"}
      iag: &wide {lr: "3000,1000,300,100,30,10,3,1,0.3,0.1,0.03,0.01,3e-3,1e-3,3e-4,1e-4"}
      piag: *wide
      cyclic_saga: {lr: "0.3,0.1,0.03,0.01,3e-3,1e-3,3e-4,1e-4"}
      saga: {lr: "10,3,1,0.3,0.1,0.03,0.01,3e-3"}
      diag: {lr: "300,200,100,50,30,10"}
      prox_dfinito: {lr: "1000,500,300,200,100,50"}
      l_svrg: {lr: "1,0.3,0.1,0.03,0.01,3e-3"}
      l_katyusha: {lr: "1,0.3,0.1,0.03,0.01,3e-3,1e-3"}
      nfg_sarah: {lr: "3e-3,1e-3,7e-4,5e-4,3e-4,2e-4,1e-4,3e-5"}
      isarah: {lr: "0.1,0.03,0.01,3e-3,1e-3,3e-4,1e-4,3e-5"}
