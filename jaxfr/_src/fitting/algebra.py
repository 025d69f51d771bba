"""The decompositions behind error bars, from the library that an engine has."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from jaxfr._src.arrays.portable import Array, namespace, solve
from jaxfr._src.evaluation.objective import Objective
from jaxfr._src.fitting import rotations

MANY = 256  # parameters, from which the Gram matrix saves seconds wherever half the digits will do


class Algebra(NamedTuple):
    singular: Callable[[Array], tuple[Array, Array]]  # the values, and the right vectors as rows
    eigh: Callable[[Array], tuple[Array, Array]]
    solve: Callable[[Array, Array], Array]


def _singular(matrix: Array) -> tuple[Array, Array]:
    xp, n = namespace(matrix), matrix.shape[1]
    if xp is np and n > MANY:
        # The rows of the inverse of Cholesky's factor give the same covariance as the singular vectors do.
        gram = matrix.T @ matrix
        factorise, condition, invert = get_lapack_funcs(("potrf", "pocon", "trtri"), (gram,))
        factor, failed = factorise(gram)
        if not failed and condition(factor, np.linalg.norm(gram, 1))[0] > np.finfo(gram.dtype).eps ** 0.5:
            lengths = np.linalg.norm(rows := invert(factor)[0].T, axis=1)
            return 1 / lengths, rows / lengths[:, None]
    # R is masked by hand, since mode="r" fails for a batch on Explicit mesh axes in JAX 0.10.
    packed, _ = xp.linalg.qr(matrix, mode="raw")
    return xp.linalg.svd(packed.T[:n] * xp.tri(n, dtype=packed.dtype).T)[1:]


_LAPACK = Algebra(_singular, lambda matrix: namespace(matrix).linalg.eigh(matrix), solve)
_PLAIN = Algebra(rotations.singular, rotations.eigh, rotations.solve)


def algebra_for(objective: Objective) -> Algebra:
    return _LAPACK if objective.evaluator.has_lapack else _PLAIN
