_target_: orders.Twice
