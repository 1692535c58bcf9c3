"""Compiled twins of the tensor code. Only this package imports Numba and Triton."""
