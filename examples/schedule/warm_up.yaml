_target_: warm_up.warm_up
epochs: 5
