"""How a message names parameters, points, and the members of a batch."""

from typing import Any

import jax
import numpy as np

from jaxfr._src.problem.layout import coordinate_names, is_coordinate
from jaxfr._src.trees import PyTree

MOST_NAMED = 8  # parameters in a message
FEWEST_DIGITS = 6


def parameters(result: Any) -> list[tuple[int, str]]:
    """The index and the name of each coordinate, in the model's order."""

    def member(leaf: Any) -> Any:
        return np.empty(np.shape(leaf)[np.ndim(result.status) :]) if is_coordinate(leaf) else leaf

    names = result.names or coordinate_names(jax.tree.map(member, result.x))
    return [(i, names[i]) for i in result.order or range(len(names))]


def flat(result: Any, like_x: PyTree) -> np.ndarray:
    """The coordinates on the last axis, after those of a batch."""
    leaves = filter(is_coordinate, jax.tree.leaves(like_x))
    return np.concatenate([np.asarray(leaf).reshape(*np.shape(result.status), -1) for leaf in leaves], -1)


def share(flags: np.ndarray) -> str:
    return f" in {flags.sum()} of the fits" if flags.ndim else ""


def naming(sentence: str, result: Any, flags: np.ndarray) -> str:
    """The sentence about the flagged parameters, if there are any. The last axis runs over them."""
    anywhere = flags.reshape(-1, flags.shape[-1]).any(axis=0)
    names = [name for i, name in parameters(result) if anywhere[i]] if anywhere.any() else []
    listing = ", ".join(names[:MOST_NAMED]) + ", …" * (len(names) > MOST_NAMED)
    return sentence.format(listing + share(flags.any(-1))) if names else ""


def place(fit: Any, x: np.ndarray, fun: Any) -> str:
    """Another point of a single fit, by the parameters in which it differs most."""
    best, stderr = flat(fit, fit.x), flat(fit, fit.stderr)
    with np.errstate(all="ignore"):
        apart = np.nan_to_num(abs(x - best) / stderr)
    shown = np.argsort(-apart, kind="stable")[:MOST_NAMED]
    values = [f"{name} = {_digits(x[i], best[i], stderr[i])}" for i, name in parameters(fit) if i in shown]
    listing = ", ".join(values) + ", …" * (len(x) > MOST_NAMED)
    return f" (fun = {_digits(np.asarray(fun)[()], float(fit.fun), 1.0)} at {listing})"


def _digits(value: Any, other: Any, error: Any) -> str:
    """To the second digit of its error, or of its difference from `other` if it has no error."""
    unit = float(error if 0 < error < np.inf else abs(value - other))
    if not (unit > 0 and 0 < abs(value) < np.inf):
        return f"{value:.{FEWEST_DIGITS}g}"
    wanted = int(np.floor(np.log10(abs(float(value)))) - np.floor(np.log10(unit))) + 2
    return f"{value:.{np.clip(wanted, FEWEST_DIGITS, np.finfo(value.dtype).precision + 2)}g}"
