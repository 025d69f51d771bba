"""Write the polynomials of the compiler's elementary functions: python -m experiments.series

Each is the Chebyshev interpolant of least degree whose error, times its weight in the function's value, is
under a quarter of a rounding. Its variable is taken from `centre`, so that its terms fall off steadily.
"""

import textwrap
from pathlib import Path

import mpmath as mp
import numpy as np

PATH = Path(__file__).parents[1] / "jaxfr" / "_src" / "compiler" / "series.py"
HEAD = '''"""The polynomials of `elementary`, which `python -m experiments.series` writes.

For each there is the centre of its variable, and its terms in float32 and in float64, the lowest first.
"""

SERIES = {
'''


def _atanh(z):
    return (2 * mp.atanh(mp.sqrt(z)) / mp.sqrt(z) - 2 - 2 * z / 3) / z**2


def _erfc(t):
    x = 4 * (1 + t) / (1 - t)
    return mp.erfc(x) * mp.exp(x**2) * (1 + 2 * x)


def _stirling(w):
    x = 1 / mp.sqrt(w)
    return x * (mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2)


def _bessel(order):
    return {
        f"i{order} near": (lambda z: mp.besseli(order, mp.sqrt(z)) / mp.sqrt(z) ** order, 0, 64, 0, 1),
        f"i{order} far": (
            lambda w: mp.besseli(order, 1 / w) * mp.exp(-1 / w) / mp.sqrt(w),
            0,
            0.125,
            0.0625,
            1,
        ),
    }


# The function, the ends of its range, the centre, and the weight.
FUNCTIONS = {
    "exp": (lambda r: (mp.expm1(r) - r) / r**2, -0.35, 0.351, 0, 0.2),
    "atanh": (_atanh, 0, 0.0295, 0, 0.05),  # pow multiplies its small share by up to 700
    "sin": (lambda z: (mp.sin(mp.sqrt(z)) / mp.sqrt(z) - 1) / z, 0, 2.52, 0, 0.6),
    "atan": (lambda z: (mp.atan(mp.sqrt(z)) / mp.sqrt(z) - 1) / z, 0, 1, 0.5, 0.3),
    "erf": (lambda z: mp.erf(mp.sqrt(z)) / mp.sqrt(z), 0, 1, 0, 1),
    "erfc": (_erfc, -1, 0.76, 0, 1),
    "lgamma": (lambda t: mp.loggamma(2 + t) / t, -0.5, 0.501, 0, 1),
    "stirling": (_stirling, 0, 1 / 56, 0, 0.002),
    "digamma": (
        lambda w: (-mp.log(w) / 2 - mp.sqrt(w) / 2 - mp.digamma(1 / mp.sqrt(w))) / w,
        0,
        1 / 64,
        0,
        0.001,
    ),
    **_bessel(0),
    **_bessel(1),
}


def terms(function, low, high, centre, weight, dtype):
    points = mp.linspace(low + 1e-9, high - 1e-9, 101)
    values = [function(x) for x in points]
    for count in range(2, 40):
        found = mp.chebyfit(lambda t: function(t + centre), [low - centre, high - centre], count, asc=True)
        errors = (
            mp.polyval(found, x - centre, asc=True) / y - 1 for x, y in zip(points, values, strict=True)
        )
        if weight * max(map(abs, errors)) < np.finfo(dtype).eps / 8:
            return " ".join(str(dtype(float(term))) for term in found)
    raise ValueError("No polynomial is near enough.")


def text():
    lines = []
    with mp.workdps(60):
        for name, spec in FUNCTIONS.items():
            lines += [f'    "{name}": (', f"        {float(spec[3])},"]
            for dtype in (np.float32, np.float64):
                pieces = textwrap.wrap(terms(*spec, dtype), 98, drop_whitespace=False, break_on_hyphens=False)
                lines += [f'        "{piece}"' for piece in pieces]
                lines[-1] += ","
            lines.append("    ),")
    return HEAD + "\n".join(lines) + "\n}\n"


if __name__ == "__main__":
    PATH.write_text(text())
