"""A batch of results as a table."""

import math
from typing import Any

import jax
import numpy as np

from jaxfr._src.problem.layout import is_coordinate
from jaxfr._src.results.naming import parameters

_NUMBERS = (
    "fun fun_stderr success status nit nfev njev bad_grads confirmations scanned violation dof pvalue aic bic"
)


def columns(result: Any) -> dict[str, np.ndarray]:
    result = jax.tree.map(lambda leaf: np.asarray(leaf) if hasattr(leaf, "shape") else leaf, result)
    rank, count = np.ndim(result.status), np.size(result.status)

    def side_by_side(leaves: Any) -> np.ndarray:
        return np.concatenate([a.reshape(count, math.prod(a.shape[rank:])) for a in leaves], 1)

    rest = {
        name: np.ravel(value) for name in _NUMBERS.split() if (value := getattr(result, name)) is not None
    }
    for path, leaf in jax.tree.leaves_with_path({"aux": result.aux, "multipliers": result.multipliers}):
        if isinstance(leaf, np.ndarray):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            names = [name + (str(list(at)) if at else "") for at in np.ndindex(leaf.shape[rank:])]
            rest.update(zip(names, side_by_side([leaf]).T, strict=True))
    low, high = result.interval or (None, None)
    like_x = {
        "": result.x,
        "_stderr": result.stderr,
        "_low": low,
        "_high": high,
        "_at_bound": result.at_bound,
    }
    tables = {
        suffix: side_by_side(filter(is_coordinate, jax.tree.leaves(tree)))
        for suffix, tree in like_x.items()
        if tree is not None
    }
    named = [(i, f"x.{name}" if name in rest else name) for i, name in parameters(result)]
    return {name + suffix: table[:, i] for i, name in named for suffix, table in tables.items()} | rest
