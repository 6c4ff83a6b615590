"""What any layer may need, and what knows nothing of optimisation."""
