"""Deciding a study: what to run next, which setting is best, and what its table says."""
