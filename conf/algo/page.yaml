defaults:
  - _self_
  - override /sampler@_global_.sampler: iid

_target_: shufflevr.methods.Page
name: page
