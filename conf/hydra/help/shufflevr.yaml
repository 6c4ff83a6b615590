defaults:
  - default

template: |
  shufflevr runs shuffling variance-reduced methods and logs them to MLflow.
  `shufflevr` and `python train.py` are the same command.

  == Examples ==
  shufflevr algo=adj_sarah mode=exact
  shufflevr dataset=w8a algo=rr_svrg sampler=shuffle_once lr=0.05 epochs=20 seed=3
  shufflevr dataset=ijcnn1 mode=inexact mode.m=4096 lr=theory
  shufflevr dataset=file dataset.path=mine.svm problem.lam=1e-4
  shufflevr -m algo=adj_sarah,rr_sarah,rr_svrg lr=0.1,0.01 seed='range(5)'
  shufflevr -m experiment=quick
  shufflevr-report multirun_sweeps/quick
  shufflevr-ui
  shufflevr --copy-examples

  == Choices (group=choice) ==
  $APP_CONFIG_GROUPS
  == Keys (key=value) ==
  lr is auto, theory, a number or an expression such as 0.5/L; problem.lam may be one, such as 1/n.
  mode.m is auto, a count, or theory with mode.eps.
  dataset.normalize is rows, none or standardize.
  Add a choice to see its keys, as in: shufflevr dataset=file --help

  $CONFIG
  --hydra-help lists Hydra's own flags.
