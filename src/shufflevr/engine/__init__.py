"""One road for a run: the plan, the way to take its epochs, the pilot and the epoch loop."""
