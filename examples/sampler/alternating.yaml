_target_: orders.Alternating
