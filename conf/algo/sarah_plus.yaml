defaults:
  - _self_
  - override /sampler@_global_.sampler: iid

_target_: shufflevr.methods.SarahPlus
name: sarah_plus
gamma: 0.125 # an epoch ends once |v|^2 falls below gamma |v_0|^2
