defaults:
  - default

template: |
  shufflevr runs shuffling variance-reduced methods and logs them to MLflow.
  `shufflevr` and `python train.py` are the same command.

  == Examples ==
  shufflevr algo=adj_sarah mode=exact
  shufflevr dataset=file dataset.path=mine.csv problem.lam=1e-4
  shufflevr -m algo=adj_sarah,rr_sarah,rr_svrg lr=0.1,0.01 seed='range(5)'
  shufflevr -m experiment=quick
  shufflevr-report multirun_sweeps/quick    # draw a sweep again
  shufflevr-ui                              # browse the results in MLflow
  shufflevr --copy-examples                 # methods and problems to start your own from

  == Choices (group=choice) ==
  $APP_CONFIG_GROUPS
  == Common keys (key=value) ==
  lr=auto                     The step size: auto, theory, a number, or a formula such as 0.5/L
  epochs=30                   The length of a run. max_passes=100 gives all methods equal work.
  seed=0                      Decides the order of the rows
  batch=1                     The rows in one update
  problem.lam=0.01            The l2 penalty: a number, or a formula such as 1/n
  mode.m=auto                 With mode=inexact, the rows in an epoch
  dataset.normalize=rows      rows, none or standardize
  dataset.test_fraction=null  The fraction of rows to hold out
  name=null                   Of a run or a sweep: in MLflow, in the report and as a sweep's folder
  widen=0                     With -m: try this many step sizes beyond the edge of a grid
  report.target=null          With -m: rank the methods by their passes to this suboptimality
  tracking.enabled=true       Whether to log to MLflow

  `shufflevr --cfg job` lists every key. Add a choice to see its own: shufflevr dataset=file --cfg job
  --hydra-help lists Hydra's own flags.
