# @package _global_
# Passes to a fixed residual as the condition number grows, with the step tuned at each.
max_passes: 1500
stop_residual: 1e-8
widen: 8
report:
  against: kappa

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: a9a,w8a
      problem.lam: 1e-1,1e-2,1e-3,1e-4,1e-5
      algo: adj_sarah,rr_sarah,rr_svrg,adj_sarah_capped,saga,gd
      lr: "'0.5/(n*mu+L)','1/(n*mu+L)','2/(n*mu+L)','4/(n*mu+L)'"
      seed: 0,1
    grids:
      adj_sarah:
        arithmetic: ideal # in float64, rounding decides what it does at large steps
        lr: "'8/(n*L)','16/(n*L)','32/(n*L)','64/(n*L)','128/(n*L)','256/(n*L)','512/(n*L)','1024/(n*L)'"
      gd:
        lr: 2/L,4/L
        seed: 0
