_target_: smooth_median.SmoothMedian
