# Every row in every epoch. The other keys are here so that one sweep can span both modes.
name: exact
m: null
eps: null
growth: 1
