"""Whether rounding decides a run. It can where the correction weights grow within an epoch.

`suspicion` tells cheaply that it might. `twins` then take the same run in the pseudocode's
arithmetic and over the real numbers, and `check` compares them with it.
"""
