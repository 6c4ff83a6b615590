"""One road for a run: the plan, the choice of path, the pilot and the epoch loop."""
