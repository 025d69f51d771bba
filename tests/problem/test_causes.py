"""Bad traced input reaches the result as its own reason."""

import dataclasses

import jax
import numpy as np

import jaxfr
from jaxfr._src.problem.causes import Cause
from tests.helpers import QUICK


def test_each_member_of_a_batch_gets_its_own_cause(tmp_path):
    good = {"y": np.arange(3.0), "sigma": 1.0, "upper": 5.0, "target": -1.0, "budget": 10**6, "f_scale": 1.0}
    faults = [
        ({}, Cause.NONE, "stopping test"),
        ({"upper": -9.0}, Cause.BAD_BOX, "bounds are crossed"),
        ({"target": np.nan}, Cause.NAN_TARGET, "target is NaN"),
        ({"budget": 0}, Cause.SMALL_BUDGET, "max_evals is too small"),
        ({"y": np.array([0, np.inf, 1])}, Cause.INFINITE_DATA, "infinite"),
        ({"sigma": 0.0}, Cause.BAD_SIGMA, "zero or negative"),
        ({"y": np.full(3, np.nan)}, Cause.TOO_FEW_POINTS, "fewer points"),
        ({"f_scale": np.nan}, Cause.BAD_F_SCALE, "f_scale"),
    ]

    def fit(y, sigma, upper, target, budget, f_scale):
        options = {"sigma": sigma, "target": target, "max_evals": budget, "f_scale": f_scale, "x0": 0.0}
        return jaxfr.curve_fit(
            lambda t, a: a * t, [0, 1, 2], y, -5, upper, nan_policy="omit", solver=QUICK, **options
        )

    members = {name: np.array([(good | fault[0])[name] for fault in faults]) for name in good}
    batch = jax.vmap(fit)(**members)
    assert batch.cause.tolist() == [cause for _, cause, _ in faults]
    assert batch.success[0] and np.all(batch.status[1:] == jaxfr.Status.BAD_INPUT)
    for line, (_, _, words) in zip(batch.message.splitlines(), faults, strict=False):
        assert line.startswith("1 of 8: ") and words in line

    jaxfr.save(tmp_path / "new.npz", batch)
    assert jaxfr.load(tmp_path / "new.npz").message == batch.message
    assert "7 of 8: A traced input is bad" in dataclasses.replace(batch, cause=None).message
