"""lr=auto: choosing a step size from trial runs.

`search` picks one of two searches. `by_rate` serves runs that converge linearly, and
`by_final_error` those that end on a noise floor. `stability` sets an upper limit for both.
"""
