defaults:
  - _self_
  - override /sampler@_global_.sampler: iid

_target_: shufflevr.methods.InexactSarah
name: isarah
batch: null # rows behind v_0; null takes m
restart: random # from one of w_0..w_m, as in its paper; last: after m + 1 moves
