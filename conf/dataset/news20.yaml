# 20 Newsgroups (Lang 1995), from LIBSVM.
name: news20
normalize: rows
positive: [11, 12, 13, 14, 15, 16, 17, 18, 19, 20]
intercept: false
sort_by_label: false
test_path: null
test_fraction: null
max_rows: null # keep a random sample of this many training rows
url: null # a mirror of the folder that the files are published in
