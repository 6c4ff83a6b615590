"""Compiled loops for linear models. They work in place and allocate nothing."""
