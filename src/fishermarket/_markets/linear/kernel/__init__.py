"""The compiled kernel for small linear markets. All its modules but `launch` import Numba."""
