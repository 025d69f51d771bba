"""Between the user's pytrees and the flat vectors that solvers see."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.arrays.members import Members
from jaxfr._src.problem.data import as_array, xp_for
from jaxfr._src.problem.units import in_common_units
from jaxfr._src.trees import (
    PyTree,
    combine,
    is_key,
    is_numeric,
    is_traced,
    partition,
    structure_of,
)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtype of x.

    Leaves that are not numbers, such as a network's activation functions, are held. They cannot
    pass through a compiled program, so there None takes their place, and `with_held` puts them back.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    held: Any = dataclasses.field(default=None, compare=False)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def unflatten(self, flat: Any) -> PyTree:
        """The pytree for a vector. Leading axes of `flat` are kept."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return self.structure.unflatten(leaves)

    def with_held(self, tree: PyTree) -> PyTree:
        """What `unflatten` gave, with the held leaves in their places."""
        return tree if self.held is None else combine(jax.tree.leaves(tree), self.held)

    def flatten(self, tree: PyTree, xp: Any = jnp) -> Any:
        return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(tree) if is_coordinate(leaf)])

    def name(self, index: int) -> str:
        """How the user would write flat coordinate `index`, such as x['w'][0, 1]."""
        for path, shape in zip(_paths(self.structure), self.shapes, strict=True):
            if index < math.prod(shape):
                place = ", ".join(map(str, np.unravel_index(index, shape)))
                return f"x{path}[{place}]" if shape else f"x{path}"
            index -= math.prod(shape)
        raise IndexError(index)


def is_coordinate(leaf: Any) -> bool:
    """Whether a leaf of x is searched over, and not held."""
    return is_numeric(leaf) and not is_key(leaf)


def flat_numbers(x: PyTree) -> np.ndarray:
    """The coordinates of a concrete point."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x) if is_coordinate(leaf)])


def coordinate_names(x: PyTree) -> list[str]:
    """A short name for each of `flat_numbers`, such as rate or w[0, 1]."""
    return [
        (jax.tree_util.keystr(path, simple=True, separator=".") or "x") + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(x)
        if is_coordinate(leaf)
        for index in np.ndindex(np.shape(leaf))
    ]


def as_rows(population: PyTree, xp: Any = np) -> Any:
    """A population as (m, n): the inverse of `Layout.unflatten` for one leading axis."""
    leaves = [a for a in jax.tree.leaves(population) if is_coordinate(a) or isinstance(a, Members)]
    return xp.concatenate([leaf.reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in leaves], axis=1)


def broadcast(**trees: PyTree) -> tuple[Layout, dict[str, Any], dict[str, list[Any]]]:
    """Broadcast named pytrees against each other. Returns each as a vector, and as its uncast leaves.

    Concrete input stays in NumPy, so it costs no dispatch and can be checked even under jit.
    """
    trees = {name: _with_vectors(name, tree) for name, tree in in_common_units(trees).items()}
    widest = max(trees, key=lambda name: structure_of(trees[name]).num_nodes)
    whole = structure_of(trees[widest])
    rows = [_leaves_like(name, tree, widest, trees[widest]) for name, tree in trees.items()]
    places = [dict(zip(trees, place, strict=True)) for place in zip(*rows, strict=True)]
    shaped = [name for name, tree in trees.items() if structure_of(tree).num_nodes > 1]
    held = [_held_at(place, shaped) for place in places]
    leaves = {name: [p[name] for p, h in zip(places, held, strict=True) if h is None] for name in trees}
    structure = structure_of(whole.unflatten([None if h else 0.0 for h in held]))
    shapes = tuple(
        _common_shape(structure, i, {name: np.shape(row[i]) for name, row in leaves.items()})
        for i in range(structure.num_leaves)
    )
    layout = Layout(structure, shapes, _common_dtype(jax.tree.leaves(leaves)))
    if any(h and h.value is not None for h in held):
        example = whole.unflatten([h.value if h else 0.0 for h in held])
        layout = dataclasses.replace(layout, held=partition(example, is_coordinate)[1])
    if layout.size == 0:
        if any(held):
            raise next(filter(None, held)).refusal()
        raise ValueError("lower and upper are empty: there must be at least one coordinate.")
    return layout, {name: _flat(name, row, layout) for name, row in leaves.items()}, leaves


def _paths(structure: Any) -> list[str]:
    tree = structure.unflatten(range(structure.num_leaves))
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


def _is_vector(node: Any) -> bool:
    """Whether `node` is a plain list or tuple of scalars, perhaps nested."""
    if type(node) not in (list, tuple) or not node:
        return False
    return all(_is_vector(item) or (is_coordinate(item) and np.ndim(item) == 0) for item in node)


def _with_vectors(name: str, tree: PyTree) -> PyTree:
    def convert(path: Any, leaf: Any) -> Any:
        where = name + jax.tree_util.keystr(path) if path else name
        leaf = as_array(leaf)
        if _is_vector(leaf):
            try:
                if any(isinstance(item, jax.Array | np.generic) for item in jax.tree.leaves(leaf)):
                    return xp_for(leaf).asarray(leaf)
                return _Plain(np.asarray(leaf, float))
            except (ValueError, TypeError):
                raise ValueError(f"{where} must hold real numbers, in rows of equal length.") from None
        if is_coordinate(leaf) and not np.iscomplexobj(leaf):
            return leaf
        held = _Held(leaf, where)
        # Among bounds in a bare list, None is SciPy's way to write an open side.
        in_vector = len(path) == 1 and type(tree) in (list, tuple) and any(map(np.isscalar, tree))
        if not path or is_coordinate(leaf) or (in_vector and (name != "x0" or isinstance(leaf, str))):
            raise held.refusal()
        return held

    return jax.tree.map_with_path(convert, tree, is_leaf=lambda node: node is None or _is_vector(node))


@dataclasses.dataclass
class _Held:
    """A place with no coordinates in it: None, or a leaf that is not a number."""

    value: Any
    where: str

    def refusal(self) -> TypeError:
        hint = " For an open side use inf, with x0." if self.value is None else ""
        return TypeError(f"{self.where} must hold real numbers; got {self.value!r}.{hint}")


def _held_at(place: dict[str, Any], shaped: list[str]) -> _Held | None:
    """A place is held if x0 says so, or else if every tree that is more than one leaf does."""
    marks = [leaf for leaf in place.values() if isinstance(leaf, _Held)]
    deciding = ["x0"] if "x0" in shaped else shaped
    if marks and not all(isinstance(place[name], _Held) for name in deciding):
        raise marks[0].refusal()
    return marks[-1] if marks else None


class _Plain:
    """Python numbers from a list, which like Python scalars have no say in the dtype."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.shape = array, array.shape

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.array, dtype)


def _leaves_like(name: str, tree: PyTree, widest_name: str, widest: PyTree) -> list[Any]:
    try:
        return jax.tree.leaves(jax.tree.broadcast(tree, widest))
    except ValueError:
        raise ValueError(
            f"{name} has the structure {jax.tree.structure(tree)}, but {widest_name} has "
            f"{jax.tree.structure(widest)}. Give them one structure, or use a scalar."
        ) from None


def _common_shape(structure: Any, leaf: int, shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        path = _paths(structure)[leaf]
        listing = ", ".join(f"{name}{path} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(f"Shapes do not broadcast: {listing}. Use one shape, or scalars.") from None


def _common_dtype(leaves: list[Any]) -> np.dtype:
    widths = [
        leaf.dtype.itemsize
        for leaf in leaves
        if hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    ]
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if max(widths, default=8) < 8 else np.float64))


def in_float64(leaves: list[Any], layout: Layout) -> np.ndarray:
    """Concrete leaves as one vector, as they were before the cast to the dtype of x."""
    return _flat("", leaves, dataclasses.replace(layout, dtype=np.dtype(float)))


def _flat(name: str, leaves: list[Any], layout: Layout) -> Any:
    xp = xp_for(leaves)
    try:
        with np.errstate(over="raise"):
            leaves = [leaf if is_traced(leaf) else np.asarray(leaf).astype(layout.dtype) for leaf in leaves]
    except FloatingPointError:
        raise ValueError(f"{name} is too large for {layout.dtype}. For an open side use inf.") from None
    parts = [
        xp.broadcast_to(xp.asarray(leaf, layout.dtype), shape).ravel()
        for leaf, shape in zip(leaves, layout.shapes, strict=True)
    ]
    return xp.concatenate(parts)
