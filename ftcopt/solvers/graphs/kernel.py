"""Calls a CasADi function on fixed NumPy buffers, which saves most of the cost of a call."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ftcopt.arrays import Array


class Kernel:
    """``kernel()`` reads ``arguments`` and overwrites ``results``, all flat and column by column.

    An argument given as an array is shared with the caller; for None one is made.
    """

    def __init__(self, function: ca.Function, arguments: Sequence[Array | None]) -> None:
        self.function = function
        self._buffer, self._evaluate = function.buffer()
        self.arguments = [
            np.zeros(function.nnz_in(i)) if given is None else given
            for i, given in enumerate(arguments)
        ]
        self.results = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for i, array in enumerate(self.arguments):
            self._buffer.set_arg(i, array.data)
        for i, array in enumerate(self.results):
            self._buffer.set_res(i, array.data)

    def __call__(self) -> list[Array]:
        self._evaluate()
        return self.results
