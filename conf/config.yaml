defaults:
  - _hydra
  - dataset: digits
  - problem: logistic
  - term: none
  - sampler: rr # before algo, which may name another default
  - algo: adj_sarah
  - schedule: constant
  - mode: exact
  - _self_
  - experiment: null

lr: auto # auto, theory, a number, or an expression such as 0.5/L
batch: 1 # rows per update
epochs: 30
max_passes: null # in place of epochs: stop once the gradient evaluations reach this many times n
seed: 0
resample: false # repeat the rows of large norm, with smaller weights, which lowers L
init: 0.0 # the start: a number for every weight, a .npy file or a run's folder
log_every: 1
inner_every: 0 # measure the run inside its epochs too, at every so many updates
optimum: true # false skips the optimum, and with it loss_residual
stop_residual: null # stop once loss_residual is this low
diverged_above: null # a loss, or inf; null is the larger of the losses at the start and at init=0
arithmetic: fast # fast, literal or ideal
compiled: true # false takes the plain NumPy path
skip_idle: false # with arithmetic=literal, leave out the updates that can no longer change w
measure: {} # metrics of your own, such as +measure.auc=my_module.auc
measure_memory: false

name: null # of a run or a sweep: in MLflow, as the report's title and as the sweep's folder
tags: {} # your own tags in MLflow, such as +tags.paper=icml
data_dir: null # SHUFFLEVR_DATA, or else the cache folder
download: true
force: false # sweeps: run afresh instead of reusing finished runs
widen: 0 # sweeps: add up to this many step sizes past the edge of a method's grid
rerun_best: null # sweeps: run each method's best setting again in this arithmetic,
rerun_epochs: null # or for this many epochs,
rerun_seeds: null # or on this many seeds

tracking:
  enabled: true
  uri: null # MLFLOW_TRACKING_URI, or else sqlite:///outputs/mlflow.db
  experiment: null # MLFLOW_EXPERIMENT_NAME or MLFLOW_EXPERIMENT_ID, or else shufflevr

report:
  study: null # a named experiment's own figure and tables
  x: null # epochs, passes, grad_evals, seconds or a metric of your own that never falls
  first_epoch: 10 # where the second figure starts
  criterion: null # cost, area, final or loss; null is cost to a target, or else area if convex, or loss
  rank_by: null # in place of criterion: a metric's best final value (-name: its highest), or seconds
  mean: default # how seeds are averaged: default, arithmetic or geometric
  target: null # the accuracy whose cost is counted; null is stop_residual
  target_metric: loss_residual # what the target is a value of
  against: null # a swept key, kappa or n: adds a figure and tables of the cost against it
  fit: false # with against: the slope of each line on log-log axes
  tune: null # keys that are tuned like the step size, such as [algo.momentum]; algo means all of its own
  metrics: null # the rows of the figures, such as [loss_residual,test_accuracy]
  width: null # column or page: figures at a journal's size
  band: null # interval, minmax or none; null is minmax with under five seeds, else interval
  math: false # set $...$ in the methods' names as mathematics
  methods: null # the methods to show, in order, such as [rr_svrg,sgd]
  labels: null # names by method, such as {rr_svrg:SVRG}
  styles: null # Matplotlib's line properties by method, such as {sgd:{color:red}}
  titles: null # titles by panel, such as {w8a:Web pages}
  ylim: null # limits by metric, such as {loss_residual:[1e-12,1]}
  xlabel: null # the x axis's label
  ylabels: null # the y axes' labels by metric, such as {loss_residual:Suboptimality}
  xlim: null # the x axis's limits, such as [0,50]
  xscale: linear # the x axis's scale: linear or log
  legend: full # full, or names for no step size and no code path
  mplstyle: null # a Matplotlib style's name or file

hydra:
  job:
    name: shufflevr
    config:
      override_dirname:
        exclude_keys: [bundle]
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun_sweeps/${sweep_folder:${hydra.overrides.task}}
    subdir: .jobs/${hydra.job.num}
