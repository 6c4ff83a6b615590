_target_: estimator_error.WithWeights
name: With the paper's weights
