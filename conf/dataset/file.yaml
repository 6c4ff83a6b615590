# Your own file: LIBSVM, CSV, TSV, ARFF, Parquet, .mat, .npy or .npz, plain or compressed.
name: file
path: null
normalize: none
positive: null # of two labels, the greater
intercept: false
sort_by_label: false
test_path: null
test_fraction: null
max_rows: null # keep a random sample of this many training rows
format: auto # auto, libsvm, csv, arff, parquet, mat, npy or npz
encoding: null
index_base: auto # LIBSVM: auto, 0 or 1
features: null # .mat and .npz: the variable that holds the rows
label: null # a column's name or position; in .mat and .npz, a variable
header: auto # auto, true or false
delimiter: null # comma, semicolon, tab, space, bar or any one character
decimal: auto # auto, point or comma
skip_rows: 0
ignore: null # columns to leave out
categorical: refuse # or onehot
missing: refuse # or drop
missing_marks: null # CSV: the texts that mean missing; null takes ?, NA, - and the like
letter_case: null # CSV: keep or merge; null merges words, and refuses codes such as a and A
