"""lr=auto: choosing a step size from trial runs."""
