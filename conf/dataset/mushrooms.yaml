# UCI Mushroom, from LIBSVM.
name: mushrooms
normalize: rows
positive: null
intercept: false
sort_by_label: false
test_path: null
test_fraction: null
max_rows: null # keep a random sample of this many training rows
url: null # a mirror of the folder that the files are published in
