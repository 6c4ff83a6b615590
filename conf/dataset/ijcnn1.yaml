# The test split of ijcnn1 (Prokhorov 2001), from LIBSVM: it has the paper's 91,701 rows.
name: ijcnn1
normalize: rows
positive: null
intercept: false
sort_by_label: false
test_path: null
test_fraction: null
max_rows: null # keep a random sample of this many training rows
url: null # a mirror of the folder that the files are published in
