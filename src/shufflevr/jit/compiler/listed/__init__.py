"""Every operation that is compiled. Importing this package fills the tables of `forms.py`.

Each version returns what Python and NumPy would, up to the rounding of sums and of functions
such as exp, or else it raises. The run is then done in NumPy, which decides.
`tests/jit/compiler/test_listed.py` holds every form to that.
"""

from shufflevr.jit.compiler.listed import (
    arrays,
    backwards,
    draws,
    entrywise,
    indexing,
    lists,
    numbers,
    problem,
)

__all__ = ["arrays", "backwards", "draws", "entrywise", "indexing", "lists", "numbers", "problem"]
