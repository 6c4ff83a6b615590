"""A run on disk: its folder's format, the recorder that writes it, and its diagnosis."""
