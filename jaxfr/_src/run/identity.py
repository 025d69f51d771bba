"""Knowing a problem again: by digests of its inputs, and by its values where its code has changed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.calling.fingerprint import digest, fingerprint
from jaxfr._src.problem.data import as_array
from jaxfr._src.run.loop import Inputs, Loop
from jaxfr._src.solver import trait
from jaxfr._src.trees import PyTree, is_key, is_numeric

ROUNDING_POWER = 0.75  # two codes for one function agree to eps to this power: three digits in four


def describe(loop: Loop, inputs: Inputs) -> dict[str, Any]:
    """What a checkpoint records of its call, as JSON."""
    model, solver = loop.model, loop.solver(inputs)
    code = fingerprint(model.jaxpr.jaxpr)
    inner = [array for array in code.arrays if array.ndim]
    # Some of those are JAX's own tables, which come and go with its versions. With their sizes in the
    # name, the digest is compared only while these stay the same; otherwise the code has changed too.
    inner_name = f"data inside a jitted function, of sizes {sorted(array.size for array in inner)}"
    return {
        "problem": {
            "shape or dtype of x": repr((model.layout.shapes, model.layout.dtype.name)),
            "bounds": digest(inputs.box[:2]),
            "x0": digest(inputs.box.guess),
            "args": digest(inputs.data[1]),
            "args of the NumPy function": digest([_plain(function.args) for function in model.on_host]),
            "data that fun closes over": _unordered_digest(inputs.data[0]),
            inner_name: _unordered_digest(inner),
            "constraints": model.rows,
            "integrality": None if inputs.box.integer is None else digest(inputs.box.integer),
            "periodic": None if inputs.box.periodic is None else digest(inputs.box.periodic),
            "starts": None if inputs.box.starts is None else digest(inputs.box.starts),
            "key": digest(inputs.key),
            "has_aux or stochastic": repr((len(jax.tree.leaves(model.aux)), model.stochastic)),
        },
        # What a host callback computes is not in the code, so such a function is always probed.
        "function": None if code.calls_back else code.digest(model.jaxpr.consts, inputs.data[0]),
        "entry": 2,  # how the data of a call is arranged
        "solver": [trait(solver, "name") or type(solver).__name__, trait(solver, "version")],
        "rates": digest(inputs.rates),
    }


def gives_values(loop: Loop, inputs: Inputs, known: list[tuple[Any, Any, Any]]) -> bool:
    """Whether fun still gives each known (x, value, noise draw), to within rounding."""

    @jax.jit
    def outputs(x: jax.Array, draw: Any, inputs: Inputs) -> jax.Array:
        value, parts = loop.model.with_parts(x, inputs.data, loop.noise(inputs, draw))
        return jnp.append(value, parts.limits.values) if parts.constraints else value

    eps, box = np.finfo(loop.model.layout.dtype).eps, inputs.box.closed()
    tolerance = eps**ROUNDING_POWER * np.max([np.abs(value) for _, value, _ in known], axis=0)

    def agrees(x: Any, then: Any, draw: Any) -> bool:
        now = np.asarray(outputs(x, draw, inputs))
        if np.all(close := np.abs(now - then) <= tolerance):
            return True
        # A value near zero has no size of its own. The least step that fun can resolve supplies one.
        inwards = jnp.where(x - box.lower < box.upper - x, 1, -1).astype(x.dtype)
        nearby = box.clip(x + inwards * np.sqrt(eps) * jnp.minimum(box.scale, jnp.maximum(jnp.abs(x), 1)))
        return bool(
            np.all(close | (np.abs(now - then) <= np.abs(outputs(box.rounded(nearby), draw, inputs) - now)))
        )

    return all(agrees(*point) for point in known)


def _plain(args: PyTree) -> list[bytes]:
    """The numbers, flags and strings among Python objects. Anything else shows only in the values of fun."""
    leaves = [as_array(leaf) for leaf in jax.tree.leaves(args)]
    return [
        repr(leaf).encode() if isinstance(leaf, str | int) else np.asarray(leaf).tobytes()
        for leaf in leaves
        if isinstance(leaf, str | int) or (is_numeric(leaf) and not is_key(leaf))
    ]


def _unordered_digest(arrays: list[Any]) -> str:
    """An edit that changes no value can change the order in which fun reads its arrays."""
    return digest(sorted(digest(array).encode() for array in arrays))
