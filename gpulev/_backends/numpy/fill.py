"""How long a sparse Cholesky factorization will take, from the graph of the matrix alone."""

import math

import numpy as np
import scipy.sparse.csgraph

from ..array_types import SparseMatrix
from . import host

# These come from timings of SuperLU.
_FLOPS = 4e9  # a second
_COLUMN_SECONDS = 1.5e-6
_CYCLE_FLOPS = 1 / 32  # times the cube of the number of cycles
_STRIP_FLOPS = 20  # of nested dissection, for each column and each unit of the width of a mesh
_FILL_BYTES = 32  # for each entry of the factor: two triangles, with their indices and room to grow


def seconds_to_factor(matrix: SparseMatrix) -> float:
    """For a Hermitian matrix with a full diagonal. It is infinite if the factor would not fit in memory.

    Three kinds of graph have a sparse factor: one that is nearly a forest, a narrow band, and a mesh.
    """
    graph = abs(matrix)
    nodes = matrix.shape[0]
    edges = (graph.nnz - nodes) // 2
    components = scipy.sparse.csgraph.connected_components(graph, directed=False)[0]
    as_forest = _CYCLE_FLOPS * float(edges - nodes + components) ** 3

    # In a band, a row costs the square of the distance from its first entry to the diagonal.
    positions = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    first_entries = np.minimum.reduceat(positions[graph.indices], graph.indptr[:-1])
    widths = (positions - first_entries).astype(float)
    as_band = float((widths**2).sum())

    # That width is also the size of a separator, which ends as a dense block.
    as_mesh = _STRIP_FLOPS * float(widths.sum()) + 2 * float(widths.max()) ** 3

    flops = min(as_forest, as_band, as_mesh)
    most_fill = (flops * nodes) ** 0.5  # if all columns of the factor are equally long
    if _FILL_BYTES * most_fill > host.free_memory():
        return math.inf
    return flops / _FLOPS + nodes * _COLUMN_SECONDS
