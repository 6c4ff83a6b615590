_target_: nonnegative_pca.Variance
lam: 0.0
