"""How a result is shown, as text and in a notebook. A single fit gets a table."""

import html
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.problem.layout import flat_numbers
from jaxfr._src.results.caveats import why_infinite
from jaxfr._src.results.message import message
from jaxfr._src.results.naming import parameters
from jaxfr._src.trees import PyTree, is_key

MOST_ROWS = 40  # of a fit's table
STRONG, MOST_PARTNERS = 0.8, 3  # a row lists this many correlations, of at least this size
PLAIN_PLACES = range(-7, 4)  # a last digit at another power of ten is shown with an exponent


def has_table(result: Any) -> bool:
    return result.cov is not None and np.ndim(result.cov) == 2 and len(result.cov) <= MOST_ROWS


def _is_known(values: Any) -> bool:
    return values is not None and not np.isnan(values).all()


def summary(result: Any, fields: list[str]) -> str:
    """A line for each field, but for those that a table shows."""
    fields = [name for name in fields if name != "fun_stderr" or _is_known(result.fun_stderr)]
    if has_table(result):
        shown = [name for name in fields if name not in ("x", "stderr", "interval")]
    else:
        shown = fields + ["pvalue"] * _is_known(result.pvalue)
    rows = {"message": message(result)} | {name: _brief(getattr(result, name)) for name in shown}
    width = max(8, *map(len, rows))
    lines = [
        f"{name:>{width}}: " + text.replace("\n", "\n" + " " * (width + 2)) for name, text in rows.items()
    ]
    if not has_table(result):
        return "\n".join(lines)
    table = _table(result)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    aligned = [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), remark]).rstrip()
        for name, *numbers, remark in table
    ]
    return "\n".join([*lines, "", *aligned, _goodness(result)])


def as_html(fit: Any) -> str:
    def row(tag: str, cells: list[str]) -> str:
        sides = ["left", *["right"] * (len(cells) - 2), "left"]
        each = zip(sides, map(html.escape, cells), strict=True)
        return (
            "<tr>" + "".join(f'<{tag} style="text-align: {a}">{text}</{tag}>' for a, text in each) + "</tr>"
        )

    head, *body = _table(fit)
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'  # or a name between dollar signs would become a formula
        f"<table><thead>{row('th', head)}</thead><tbody>{''.join(row('td', cells) for cells in body)}</tbody>"
        f"</table><p>{html.escape(_goodness(fit))}</p><p>{html.escape(message(fit))}</p></div>"
    )


def _table(fit: Any) -> list[list[str]]:
    """A heading, and for each parameter its name, its numbers and a remark."""
    x, stderr, at_bound = map(flat_numbers, (fit.x, fit.stderr, fit.at_bound))
    ends = [flat_numbers(end) for end in fit.interval or ()]
    interval = [f"{100 * float(fit.profile.confidence):.6g}% interval"] if ends else []
    table, rows = [["parameter", "value", "± stderr", *interval, ""]], parameters(fit)
    _, slopeless, undetermined = why_infinite(fit)
    for place, (i, name) in enumerate(rows):
        reach = [abs(float(end[i]) - float(x[i])) for end in ends]
        error = next((size for size in (float(stderr[i]), *sorted(reach)) if 0 < size < np.inf), 0.0)
        numbers = [_rounded(x[i], stderr[i]), _rounded(stderr[i], stderr[i])]
        numbers += [" to ".join(_rounded(end[i], error) for end in ends)] if ends else []
        if at_bound[i]:
            remark = "on a bound"
        elif np.isinf(stderr[i]):
            remark = "not determined by the data" if undetermined[i] else "no slope" * int(slopeless[i])
        elif stderr[i] == 0:
            remark = "held" if fit.residuals is None or float(fit.fun) > 0 else ""
        else:
            remark = _correlations(np.asarray(fit.cov)[i] / stderr[i], stderr, rows[:place])
        table.append([name, *numbers, remark])
    return table


def _correlations(row: np.ndarray, stderr: np.ndarray, others: list[tuple[int, str]]) -> str:
    found = [(row[j] / stderr[j], name) for j, name in others if 0 < stderr[j] < np.inf]
    strong = sorted((pair for pair in found if abs(pair[0]) >= STRONG), key=lambda pair: -abs(pair[0]))
    listing = ", ".join(f"{name} ({value:+.3f})" for value, name in strong[:MOST_PARTNERS])
    return f"correlated with {listing}" + ", …" * (len(strong) > MOST_PARTNERS) if strong else ""


def _rounded(value: Any, error: Any) -> str:
    """To the second digit of its error, or to the last that its dtype holds."""
    if not (0 < error < np.inf and np.isfinite(value)):
        return f"{value:.7g}"
    place, size = (int(f"{number:.1e}".partition("e")[2]) for number in (error, value or error))
    place = max(place - 1, size - np.finfo(np.result_type(value, np.float32)).precision)
    if place in PLAIN_PLACES:
        return f"{round(float(value), -place) + 0.0:.{max(-place, 0)}f}"
    return f"{value:.{max(size - place, 0)}e}"


def _goodness(fit: Any) -> str:
    if fit.dof is None:
        text = f"−ln L = {float(fit.fun):.2f}"
    else:
        reduced = f"{float(fit.fun) / int(fit.dof):.4g}" if int(fit.dof) > 0 else "undefined"
        text = f"reduced χ² = {reduced}, with {fit.dof} degrees of freedom"
        text += f" (p = {float(fit.pvalue):.2g})" if _is_known(fit.pvalue) else ""
    criteria = {"AIC": fit.aic, "BIC": fit.bic}.items()
    return text + "".join(
        f"; {name} = {float(a):.2f}" for name, a in criteria if a is not None and math.isfinite(a)
    )


class _Verbatim(str):
    __repr__ = str.__str__


def _brief(tree: PyTree) -> str:
    def show(leaf: Any) -> str:
        if not hasattr(leaf, "dtype") or is_key(leaf):  # a held leaf of x
            return _Verbatim(repr(leaf))
        if np.ndim(leaf) == 0 and jnp.issubdtype(leaf.dtype, jnp.floating):
            return _Verbatim(f"{float(leaf):.{np.finfo(leaf.dtype).precision // 2 + 4}g}")
        return _Verbatim(np.array2string(np.asarray(leaf), precision=6, threshold=12, separator=", "))

    return str(jax.tree.map(show, tree))
