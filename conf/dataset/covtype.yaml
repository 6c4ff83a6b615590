# UCI Covertype, in two classes and scaled, from LIBSVM.
name: covtype
normalize: rows
positive: null
intercept: false
sort_by_label: false
test_path: null
test_fraction: null
max_rows: null # keep a random sample of this many training rows
url: null # a mirror of the folder that the files are published in
