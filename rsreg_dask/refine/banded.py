"""LAPACK's banded Cholesky solver, called so that other threads keep running.

SciPy's own wrappers hold the GIL, which would serialise the tiles.
"""

import ctypes
import functools
from collections.abc import Callable

import numpy as np
from numba.extending import get_cython_function_address


def solve_in_place(band: np.ndarray, right: np.ndarray) -> float | None:
    """Solve a symmetric system; return its log determinant, or None if it is not positive definite.

    Row i of `band` holds the matrix's row i from the diagonal on, and is overwritten. So is
    `right`, with the solution. Both are C-ordered float64.
    """
    assert all(each.dtype == np.float64 and each.flags.c_contiguous for each in (band, right))
    assert len(band) == len(right)
    size, width = band.shape
    n, diagonals, one, stride, status = map(ctypes.c_int, (size, width - 1, 1, width, 0))
    at = ctypes.byref
    _dpbsv()(
        b"L", at(n), at(diagonals), at(one), band.ctypes.data, at(stride), right.ctypes.data, at(n),
        at(status),
    )  # fmt: skip
    return None if status.value else 2 * float(np.log(band[:, 0]).sum())


@functools.cache
def _dpbsv() -> Callable[..., None]:
    address = get_cython_function_address("scipy.linalg.cython_lapack", "dpbsv")
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 9)(address)
