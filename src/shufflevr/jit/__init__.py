"""Code that Numba compiles: our kernels, and the compiler of a user's own functions."""
