"""The CPU backend: LAPACK between passes, and compiled loops or BLAS within them."""
