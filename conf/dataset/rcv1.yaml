# The training split of RCV1 (Lewis et al. 2004), in two classes, from LIBSVM.
name: rcv1
normalize: rows
positive: null
intercept: false
sort_by_label: false
test_path: null
test_fraction: null
max_rows: null # keep a random sample of this many training rows
url: null # a mirror of the folder that the files are published in
