"""Top layer: each algorithm once, for every array library and kind of storage.

Shapes never depend on values, and branches on values go through the backend, so all of this can be traced.
"""
