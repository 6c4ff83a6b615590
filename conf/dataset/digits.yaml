# 8 x 8 images of digits (UCI), as shipped with scikit-learn.
name: digits
normalize: rows
positive: [5, 6, 7, 8, 9]
intercept: false
sort_by_label: false
test_path: null
test_fraction: null
max_rows: null # keep a random sample of this many training rows
