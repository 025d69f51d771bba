"""What a result says of itself."""

import dataclasses

import jax
import numpy as np

import jaxfr
from jaxfr._src.run import engines, loop


def test_the_message_says_what_the_scans_showed(monkeypatch, tmp_path):
    class Scanning(jaxfr.Multistart):
        def step(self, objective, state, key):
            state = super().step(objective, state, key)
            return state._replace(unscanned=np.array([False, True]), confirmations=np.int32(1))

    for module in (engines, loop):
        monkeypatch.setattr(module, "PORTABLE", (Scanning,))
    result = jaxfr.minimize(lambda x: x["a"] ** 2 + x["b"] ** 2, {"a": -1, "b": -1}, 2, solver=Scanning())
    jaxfr.save(tmp_path / "result", result)
    for each in (result, jaxfr.load(tmp_path / "result")):
        assert each.unscanned == {"a": False, "b": True}
        assert "scan along b was too long to finish" in each.message and "Narrow its range" in each.message
        assert "nothing lower" not in each.message

    whole = dataclasses.replace(result, unscanned={"a": np.False_, "b": np.False_})
    assert "found once, and scans along each parameter found nothing lower. Raise patience" in whole.message
    assert "along b in 1 of the fits" in jax.tree.map(lambda *each: np.stack(each), result, whole).message
