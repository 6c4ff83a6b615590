"""Shuffling variance-reduced optimisation: build a problem, solve it, plot the histories."""

import lazy_loader

__version__ = "0.6.0"

# The public names are in __init__.pyi. They load on first use, so that the commands can
# answer Ctrl-C while Numba and SciPy are being imported.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
