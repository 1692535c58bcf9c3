"""Numba kernels: serial, free of the interpreter lock, and run on a pool of threads."""
