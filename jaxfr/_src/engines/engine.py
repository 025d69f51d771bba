"""What the engines have in common: each solves a batch. For a plain call, see `run.slices.Stepper`."""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxfr._src.run.finish import Solved
from jaxfr._src.run.loop import Inputs, Spent


class Batch(NamedTuple):
    inputs: Inputs
    batched: Inputs  # which of their leaves have a row for each member
    size: int

    @staticmethod
    def of_one(inputs: Inputs) -> "Batch":
        return Batch(inputs, jax.tree.map(lambda _: False, inputs), 1)

    @property
    def axes(self) -> Inputs:
        return jax.tree.map(lambda flag: 0 if flag else None, self.batched)

    def in_numpy(self) -> "Batch":
        """So that taking rows compiles nothing."""
        inputs = jax.tree.map(
            lambda flag, leaf: np.asarray(leaf) if flag else leaf, self.batched, self.inputs
        )
        return self._replace(inputs=inputs)

    def rows(self, at: Any) -> "Batch":
        inputs = jax.tree.map(lambda flag, leaf: leaf[at] if flag else leaf, self.batched, self.inputs)
        return Batch(inputs, self.batched, len(at))

    def after(self, spent: Spent) -> "Batch":
        """The same batch, to be searched again from where an opening has left it."""
        batched = self.batched._replace(before=jax.tree.map(lambda _: True, spent))
        return Batch(self.inputs._replace(before=spent), batched, self.size)


class Engine(Protocol):
    """It is hashable, so that what is compiled for it can be kept."""

    def solve(self, batch: Batch) -> Solved:
        """Every leaf has a row for each member."""
        ...
