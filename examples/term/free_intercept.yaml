_target_: free_intercept.FreeIntercept
strength: 0.001
