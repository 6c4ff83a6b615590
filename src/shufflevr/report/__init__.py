"""Printing and drawing what `study` has decided."""
