"""Hydra and the schema: overrides in, plans out."""
