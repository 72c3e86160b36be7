"""A stand-in for CuPy that needs no GPU: NumPy under CuPy's limits, and our kernels on the host."""
