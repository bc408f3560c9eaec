"""The meaningful cells that are refused. docs/limits.md gives the reason for each."""

from combinations.kinds import KINDS

_SAMPLED = ("dist=t", "qmc", "mcem")
_EXTRA_VARIATION = ("betabinomial", "zi binomial")
_GIVEN_RESIDUALS = [kind.name for kind in KINDS if kind.options.keys() & {"residual", "sampling_variance"}]
_NOT_DRAWN_BY_ROW = ("weights+nbinom2", *_GIVEN_RESIDUALS)
_CORRELATED_WITH_A_TERM = [kind.name for kind in KINDS if kind.random and "residual" in kind.options]


def _has_no_sampled_likelihood(kind):
    """Say whether a kind's integral is no product over independent blocks. A linear model's needs no sampling."""
    is_one_block = "serial=" in kind.random or "across=" in kind.random or "smooths" not in kind.lacks
    return is_one_block and "linearity" in kind.lacks


# The names of the kinds, by the name of the use that refuses them.
HOLES = {
    "exact_loglik": [kind.name for kind in KINDS if _has_no_sampled_likelihood(kind) and not kind.loaded],
    "ci profile": _SAMPLED,
    "ci small_sample": ("sparse", "smooth+sparse", "dist=t"),
    "test_D zero": [*_CORRELATED_WITH_A_TERM, "meta+matrix"],
    "test_D diagonal": ("residual+term",),
    "simulate expected": ("meta+matrix",),
    "ci bootstrap": ("weights+nbinom2",),
    "study": ("weights+nbinom2",),
    "backtest": _NOT_DRAWN_BY_ROW,
    "backtest horizon": _NOT_DRAWN_BY_ROW,
    "asset_correlation": _EXTRA_VARIATION,
}


def is_known_hole(kind, use):
    return kind.name in HOLES.get(use.name, ())
