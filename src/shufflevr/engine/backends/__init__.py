"""The backends that take epochs. `base.py` is their interface, and `selection.py` chooses one."""
