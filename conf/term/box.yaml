_target_: shufflevr.terms.Box
name: box
lower: 0.0 # a number, a list, or null for no bound
upper: null
