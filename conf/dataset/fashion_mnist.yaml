# The training images of Fashion-MNIST (Zalando Research).
name: fashion_mnist
normalize: rows
positive: [5, 6, 7, 8, 9]
intercept: false
sort_by_label: false
test_path: null
test_fraction: null
max_rows: null # keep a random sample of this many training rows
url: null # a mirror of the folder that the files are published in
