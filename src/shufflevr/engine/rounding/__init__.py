"""Whether rounding decides a run. It can where the correction weights grow within an epoch.

`amplification` tells cheaply that it might. `reference_runs` then repeat the run in literal and in
exact arithmetic, and `check` compares them with it.
"""
