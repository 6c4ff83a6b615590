# Gaussian rows with noisy linear labels.
name: synthetic
normalize: rows
positive: null
intercept: false
sort_by_label: false
test_path: null
test_fraction: null
max_rows: null # keep a random sample of this many training rows
n: 10000
d: 20
seed: 0 # of the data; a run's own seed only orders the rows
