"""The CPU kernels of `backend=auto`, compiled by Numba. Each has a twin in tensors, which a GPU runs.

Their callers import them when they are first needed, as Numba takes a second to load.
"""
