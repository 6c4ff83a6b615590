# Our choices of Hydra's own groups. In config.yaml itself, they would beat an experiment's.
defaults:
  - override /hydra/sweeper: resumable
  - override /hydra/launcher: joblib
  - override /hydra/help: shufflevr
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none
