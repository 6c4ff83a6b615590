name: inexact
m: auto # a count; theory, with eps; or auto: n/4, and at most 4096
eps: null
growth: 1 # epoch t draws min(n, ceil(m growth^t)) rows
