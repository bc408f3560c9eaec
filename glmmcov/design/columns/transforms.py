"""Numerical functions for formulas that R's users expect."""

from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray


def log(x: Any, base: float | None = None) -> Any:
    """Return the logarithm. NumPy's would take a base for the array to write into."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


def natural_spline(
    x: Any, df: int = 1, knots: Any = None, Boundary_knots: Any = None, _state: Any = None
) -> dict[int, FloatArray]:
    """Return the basis of R's splines::ns: cubic between knots at quantiles, and linear beyond the data."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, dtype=float)
    if "knots" not in _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        within = x[(low <= x) & (x <= high)]
        inner = np.quantile(within, np.linspace(0, 1, df + 1)[1:-1]) if knots is None else np.sort(np.ravel(knots))
        if df < 1 or (np.diff([low, *inner, high]) <= 0).any():
            raise ValueError("its knots must be distinct and lie inside the data. Lower df, or give knots=")
        _state["knots"] = np.concatenate([[low] * 4, inner, [high] * 4])
    ends, splines = _state["knots"][[0, -1]], BSpline(_state["knots"], np.eye(len(_state["knots"]) - 4), 3)
    inside = np.clip(x, *ends)
    basis = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
    straight_at_ends = np.linalg.qr(splines(ends, 2)[:, 1:].T, mode="complete")[0][:, 2:]
    return dict(enumerate((basis[:, 1:] @ straight_at_ends).T, 1))


PLAIN = {
    "log": log,
    "exp10": lambda x: 10.0**x,  # formulaic's is x**10
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ifelse": np.where,
    "pi": np.pi,
    "TRUE": True,
    "FALSE": False,
}
