"""What a result says of itself."""

import collections
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfr

T = np.arange(30.0)
NOISE = np.random.default_rng(0).normal(0, 0.1, 30)
PATIENT = jaxfr.Multistart(patience=10)  # so that it meets, and lists, minima that are as deep as the best


def line(t, slope, offset):
    return slope * t + jnp.sum(offset)


def wave(t, height, frequency, phase):
    return height * jnp.sin(2 * np.pi * frequency * t + phase)


def peaks(t, height, place, other_height, other_place):
    return height * jnp.exp(-((t - place) ** 2) / 8) + other_height * jnp.exp(-((t - other_place) ** 2) / 8)


def test_the_message_says_what_the_scans_showed(tmp_path):
    class Scanning(jaxfr.Multistart):
        portable = True

        def step(self, objective, state, key):
            state = super().step(objective, state, key)
            return state._replace(unscanned=np.array([False, True]), confirmations=np.int32(1))

    result = jaxfr.minimize(lambda x: x["a"] ** 2 + x["b"] ** 2, {"a": -1, "b": -1}, 2, solver=Scanning())
    jaxfr.save(tmp_path / "result", result)
    for each in (result, jaxfr.load(tmp_path / "result")):
        assert each.unscanned == {"a": False, "b": True}
        assert "scan along b was too long to finish" in each.message and "Narrow its range" in each.message
        assert "nothing lower" not in each.message

    whole = dataclasses.replace(result, unscanned={"a": np.False_, "b": np.False_})
    assert "found once, and scans along each parameter found nothing lower. Raise patience" in whole.message
    assert "along b in 1 of the fits" in jax.tree.map(lambda *each: np.stack(each), result, whole).message

    for starts, scans, words in [
        (1, 0, "found once, so raise patience"),
        (1, 1, "One search reached the minimum, and a scan along each parameter then found nothing lower."),
        (4, 2, "found by 4 independent searches, and 2 scans along each parameter then found nothing lower."),
    ]:
        told = dataclasses.replace(whole, confirmations=np.int32(starts), scanned=np.int32(scans))
        assert words in told.message and ("patience" in told.message) == (scans == 0)
        assert ("patience" in jax.tree.map(lambda leaf: np.stack([leaf] * 2), told).message) == (scans == 0)


@pytest.mark.parametrize(
    ("lower", "names"),
    [
        (-9, ("slope", "offset")),
        ({"slope": -9, "offset": -9}, ("offset", "slope")),
        ((-9, np.full(2, -9)), ("slope", "offset[0]", "offset[1]")),
        (collections.namedtuple("Line", "m c")(-9, -9), ("m", "c")),
    ],
)
def test_every_row_of_the_covariance_has_a_name(lower, names):
    assert jaxfr.curve_fit(line, T, NOISE, lower, 9).names == names


def test_the_table_has_the_models_order_and_digits_to_suit():
    fit = jaxfr.curve_fit(line, T, 2 * T + 1 + NOISE, {"offset": -9, "slope": -9}, 9, confidence=0.95)
    assert str(fit).partition("\n\n")[2].splitlines() == [
        "parameter   value  ± stderr      95% interval",
        "slope      1.9997    0.0018  1.9961 to 2.0033",
        "offset      0.993     0.030    0.932 to 1.054  correlated with slope (-0.859)",
        "reduced χ² = 0.007007, with 28 degrees of freedom; AIC = -146.90; BIC = -144.09",
    ]


def test_very_large_and_small_numbers_keep_their_digits():
    units = np.array([1e-12, 1e12])
    fit = jaxfr.least_squares(lambda x: (x / units)[:, None] - 5 - NOISE, 0, 9 * units)
    assert [row.split()[1:] for row in str(fit).splitlines()[-3:-1]] == [
        ["4.988e-12", "1.5e-14"],
        ["4.988e+12", "1.5e+10"],
    ]


def test_names_stay_text_in_a_notebook():
    fit = jaxfr.likelihood_fit(lambda x: x["z"] ** 2 + x["<b>&"] ** 2, {"z": -1, "<b>&": 0}, 1)
    page = fit._repr_html_()
    assert "<b>" not in page and page.index(">z<") < page.index(">&lt;b&gt;&amp;<")
    assert jax.tree.map(lambda leaf: leaf[None], fit)._repr_html_() is None


def test_an_alias_is_a_rival():
    def fit(key):
        return jaxfr.curve_fit(wave, T, wave(T, 1, 0.2, 1) + NOISE, [0, 0, -np.pi], [3, 1, np.pi], key=key)

    fits = [fit(key) for key in range(10)]
    listing_both = [fit for fit in fits if np.isclose(fit.minima.fun[1], fit.fun, rtol=1e-4)]
    assert len(listing_both) >= 9
    for fit in listing_both:
        assert "Another minimum fits about as well" in fit.message
        other = fit.minima.x[fit.rivals.argmax(), 1]
        assert (
            other == pytest.approx(1 - float(fit.x[1]), abs=1e-4)
            and f"frequency = {other:.6g}" in fit.message
        )


@pytest.mark.parametrize(
    ("model", "true", "lower", "upper"),
    [(wave, (1, 0.2, 1), [-3, 0, 0], [3, 0.45, 4 * np.pi]), (peaks, (1, 8, 2, 20), 0, [5, 30, 5, 30])],
)
def test_the_same_curve_in_other_terms_is_no_rival(model, true, lower, upper):
    fits = [
        jaxfr.curve_fit(model, T, model(T, *true) + NOISE, lower, upper, solver=PATIENT, key=k)
        for k in range(5)
    ]
    assert any(np.isclose(fit.minima.fun[1], fit.fun, rtol=1e-4) for fit in fits)
    assert not any("Another minimum" in fit.message for fit in fits)
