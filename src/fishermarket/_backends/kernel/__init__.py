"""The compiled kernel for small linear markets. Importing its modules imports Numba."""
