_target_: estimator_error.WithoutWeights
name: Without them
