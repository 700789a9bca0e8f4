"""Sparse LU factors as expressions, for a matrix that is factorised once and used many times."""

from __future__ import annotations

import casadi as ca

from ftcopt.solvers.graphs.building import column, shared


def factorised(matrix: ca.SX) -> tuple[list[int], ca.SX]:
    """An order that keeps the factors sparse, and in that order L, 1 / pivots and U as one matrix.

    Like :func:`eliminated` it does not pivot, so what is found with it must be rechecked.
    """
    shape = matrix.sparsity()
    order = (shape + shape.T).amd()
    ordered, size = matrix[order, order], len(order)
    rows: list[dict[int, ca.SX]] = [{} for _ in order]
    for i, j, entry in zip(*ordered.sparsity().get_triplet(), ordered.nonzeros(), strict=True):
        rows[i][j] = entry
    for i, row in enumerate(rows):
        for k in range(min(row), i):
            if k in row:
                row[k] = row[k] * rows[k][k]
                for j, entry in rows[k].items():
                    if j > k:
                        row[j] = row.get(j, 0) - row[k] * entry
        row[i] = 1 / row[i]
    i, j, entries = zip(
        *((i, *pair) for i, row in enumerate(rows) for pair in row.items()), strict=True
    )
    return order, ca.SX.triplet(list(i), list(j), column(*entries), size, size)


def substituted(order: list[int], factors: ca.SX, right: ca.SX) -> ca.SX:
    """The solution for the column ``right``."""
    x = ca.densify(right)[order].elements()
    entries = list(zip(*factors.sparsity().get_triplet(), factors.nonzeros(), strict=True))
    for i, j, entry in entries:
        if i > j:
            x[i] = x[i] - entry * x[j]
    # Backwards through the columns, a pivot comes before the entries above it.
    for i, j, entry in reversed(entries):
        if i <= j:
            x[i] = x[i] * entry if i == j else x[i] - entry * x[j]
    solution = ca.SX.zeros(len(x))
    solution[order] = column(*x)
    return solution


class Packed:
    """Passes matrices from one function to another without their constant or repeated entries.

    The first function returns ``values``. The second takes ``symbols``, and uses ``matrices``.
    """

    def __init__(self, *matrices: ca.SX) -> None:
        entries = shared(column(*(matrix.nz[:] for matrix in matrices))).elements()
        varying = {entry.element_hash(): entry for entry in entries if not entry.is_constant()}
        self.values, self.symbols = column(*varying.values()), ca.SX.sym("packed", len(varying))
        standing = dict(zip(varying, self.symbols.elements(), strict=True))
        rest = (standing.get(entry.element_hash(), entry) for entry in entries)
        self.matrices = [
            ca.SX(matrix.sparsity(), column(*(next(rest) for _ in range(matrix.nnz()))))
            for matrix in matrices
        ]
