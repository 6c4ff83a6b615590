"""Checking the keys and the expressions that a user types."""
