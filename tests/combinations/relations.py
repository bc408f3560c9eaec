"""Pairs of spellings of one model, which must agree in every use that has `numbers`.

A relation says by a kind's own description whether it applies, so a new kind meets each of them with no entry here.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
from combinations.kinds import CROSSED, KIND_NAMED, TRIALS, YEAR, between, plain_case, saved_and_loaded
from combinations.panel import FIRMS, PANEL, ROWS
from combinations.uses import USES

import glmmcov as gc
from glmmcov._kernels import using

# In these families a weight is a precision. In the others it counts rows.
PRECISION_FAMILIES = ("gaussian", "gamma", "inverse_gaussian")
DISPERSED_FAMILIES = (*PRECISION_FAMILIES, "nbinom1", "nbinom2", "beta", "betabinomial", "tweedie", "t")

# These uses count or list the table's rows, by design.
BY_ROW = ("bic", "overdispersion", "residuals pearson", "icc", "r2")
LIKELIHOODS = ("loglik", "bic")
OF_THE_TERM = ("tidy random", "ranef_se", "test_D zero", "test_D diagonal", "asset_correlation")
OF_NEXT_PERIOD = ("predict new period", "forecast cumulative")
PREDICTIONS = tuple(use.name for use in USES if use.name.startswith("predict"))


def numbers_of(case):
    """Return what each use makes of a case. Refusals are left out, since `cells.cross` judges those."""
    found = {}
    for use in USES:
        if use.numbers is None:
            continue
        try:
            found[use.name] = np.ravel(np.asarray(use.numbers(use.run(case)), float))
        except gc.GlmmcovError:
            continue
    return found


@cache
def plain_numbers(name):
    return numbers_of(plain_case(name))


def numbers(kind, data=PANEL, rows=ROWS):
    """Fit a kind, and return its numbers."""
    if kind is KIND_NAMED[kind.name] and data is PANEL:
        return plain_numbers(kind.name)
    return numbers_of(kind.fit(data, rows))


@dataclass(frozen=True)
class Relation:
    """Two spellings. `sides` gives the numbers of both for a kind, and `ignored` the uses that may rightly differ."""

    name: str
    sides: Callable
    applies: Callable = lambda kind: True
    ignored: Callable = lambda kind: ()

    def differences(self, kind):
        """Return, for each use that both sides answer, how they differ, or None."""
        one, other = self.sides(kind)
        compared = [name for name in one if name in other and name not in self.ignored(kind)]
        return {name: difference(one[name], other[name], name, kind.agreement) for name in compared}


def difference(one, other, use_name, tolerance):
    if one.shape != other.shape:
        return f"{one.size} numbers against {other.size}"
    # A log-likelihood is in the hundreds, and matters in its decimals.
    relative = tolerance / 100 if use_name in LIKELIHOODS else tolerance
    wrong = ~np.isclose(one, other, rtol=relative, atol=tolerance / 10, equal_nan=True)
    return f"{one[wrong][:3].round(4)} against {other[wrong][:3].round(4)}" if wrong.any() else None


def shuffled_and_relabelled(kind):
    # The groups and the firms keep their names where a matrix or an order depends on them.
    named = "KINSHIP" in kind.random or "PLACES" in kind.random
    groups = {} if named else {"a": "z", "b": "m", "c": "k"}
    stride = 1 if "across=" in kind.random else 7

    def relabelled(data):
        return data.assign(
            f=data["f"].map({"p": "w", "q": "v", "r": "u"}),
            firm=data["firm"] * stride % FIRMS,
            g=data["g"].replace(groups),
            h=data["h"].replace(groups),
            year=data["year"] - 37,
        )

    shuffled = PANEL.sample(frac=1, random_state=1)
    return numbers(kind), numbers(kind, relabelled(shuffled), relabelled(ROWS))


def moved_by_reference(kind):
    """An ordinal scale model measures β and D in its first level's spread, so errors that take D as known move too."""
    if kind.family != "ordinal" or "dispformula" not in kind.options:
        return ()
    with_effects = ("predict conditional", "predict expected", "predict marginal")
    return ("tidy random", "ranef_se", "ci small_sample", "robust_se", "wald_terms", *with_effects)


def rescaled_and_shifted(kind):
    def in_other_units(data):
        return data.assign(x=1e3 * data["x"] + 5e4, z=data["z"] + 3)

    held = kind.options.get("fixed", {})
    rescaled = kind.given(fixed=held | {"x": held["x"] / 1e3}) if "x" in held else kind
    return numbers(kind), numbers(rescaled, in_other_units(PANEL), in_other_units(ROWS))


def moved_by_units(kind):
    """A random slope's D depends on the covariate's origin, and the restricted likelihood on its scale."""
    has_slope = "x |" in kind.random
    restricted = plain_case(kind.name).fit.reml
    return (OF_THE_TERM if has_slope else ()) + (LIKELIHOODS if restricted else ())


def after_loading(kind):
    case = plain_case(kind.name)
    return numbers(kind), numbers_of(replace(case, fit=saved_and_loaded(case.fit)))


def with_junk(kind):
    """Return the panel with wild rows among its own, of new levels too, that miss a covariate or have no weight."""
    wild = PANEL.head(20).assign(year=1990, firm=99, o=5.0, f="q")
    junk = [wild.assign(x=np.nan)]
    if "weights" in kind.options:
        junk.append(wild.assign(x=50.0, w=0))
    return pd.concat([*junk, PANEL.iloc[:100], *junk, PANEL.iloc[100:]], ignore_index=True)


def junk_in_numpy(kind):
    plain = numbers(kind)
    with using("numpy"):
        return plain, numbers(kind, with_junk(kind))


def junk_in_other_frames(kind):
    try:
        other = numbers(kind, dd.from_pandas(with_junk(kind), npartitions=2))
    except gc.ModelError:  # not every model can be fitted on Dask
        other = numbers(kind, pl.from_pandas(with_junk(kind)))
    return numbers(kind), other


def lag_for_column(kind):
    """The first year has no lag, so its rows are left out on both sides."""
    data = PANEL.assign(before=PANEL.groupby("firm")["x"].shift())
    rows = data[data["year"] == data["year"].max()].head(len(ROWS)).reset_index(drop=True)
    kind = replace(kind, loaded=False)  # a file keeps only the history that the future needs
    lagged = replace(kind, covariates=f"{kind.covariates} + lag(x, time=year, by=firm)")
    return numbers(replace(kind, covariates=f"{kind.covariates} + before"), data, rows), numbers(lagged)


def unit_weights(kind):
    return numbers(kind), numbers(kind.given(weights="w"), PANEL.assign(w=1.0), ROWS.assign(w=1.0))


def repeated_rows(kind):
    repeated = PANEL.loc[PANEL.index.repeat(PANEL["w"])]
    return numbers(kind.given(weights="w")), numbers(kind, repeated)


def bernoulli_rows(kind):
    loans = PANEL.loc[PANEL.index.repeat(PANEL["n"])]
    defaulted = loans.groupby(level=0).cumcount() < loans["k"]
    return numbers(kind), numbers(kind, loans.assign(k=defaulted.astype(int), n=1))


def proportions(kind):
    return numbers(kind), numbers(replace(kind, response="I(k / n)").given(weights="n"))


def columns_for_groups(kind):
    return numbers(kind), numbers(replace(kind, random=kind.random.replace("1 | g:year", "0 + g | year")))


def held_for_offset(kind):
    with_column = replace(kind, covariates=f"o + {kind.covariates}")
    outcomes = plain_case(kind.name).fit.family.predictors if kind.family == "multinomial" else ()
    names = [f"{outcome}:o" for outcome in outcomes] if len(outcomes) > 1 else ["o"]
    held = with_column.given(fixed=dict.fromkeys(names, 1.0))
    return numbers(kind.given(offset="o")), numbers(held)


def larger_precisions(kind):
    weighted = kind.given(weights="w")
    held = kind.options.get("fixed", {})
    # A row's variance is σ² over its weight, so a held σ must grow with the weights.
    rescaled = weighted.given(fixed=held | {"sigma": held["sigma"] * 1000**0.5}) if "sigma" in held else weighted
    return numbers(weighted), numbers(rescaled, PANEL.assign(w=1000 * PANEL["w"]), ROWS.assign(w=1000 * ROWS["w"]))


def constant_dispersion(kind):
    return numbers(kind), numbers(kind.given(dispformula="~ 1"))


def rewritten(one, other):
    """Return the sides of a relation between two rewritings of a kind, each a random part and more options."""

    def rewrite(kind, random, **options):
        return numbers(replace(kind, random=random).given(**options))

    return lambda kind: (rewrite(kind, **one), rewrite(kind, **other))


def two_categories(reml):
    def sides(kind):
        binomial = replace(kind, random=YEAR).given(reml=reml)
        return numbers(binomial), numbers(replace(binomial, family="ordinal"))

    return sides


def two_outcomes(kind):
    return numbers(kind), numbers(replace(kind, response=TRIALS, family="binomial"))


def refitted_by_quadrature(kind):
    held = replace(kind, random=YEAR).given(fixed={"x": 0.2})
    case = held.fit()
    return numbers_of(replace(case, fit=case.fit.refit(engine="agq"))), numbers(held.given(engine="agq"))


def exact_solver(kind):
    return numbers(kind), numbers(replace(kind, random=CROSSED, options={}))


def only(*names):
    return lambda kind: kind.name in names


def ignoring(*names):
    return lambda kind: names


def faint_covariances(kind):
    """Return a meta-analysis by sums over cells, and by the likelihood of correlated residuals."""
    same_cell = PANEL.groupby(["g", "year"]).ngroup().to_numpy()
    matrix = np.diag(PANEL["w"]) + 1e-9 * np.equal.outer(same_cell, same_cell)
    return numbers(kind), numbers(kind.given(sampling_variance=matrix))


def without(*options):
    return lambda kind: kind.options.keys().isdisjoint(options)


def is_plain_likelihood(kind):
    """Say whether a kind is fitted by an engine that takes every option of a model."""
    by_laplace = kind.options.get("engine", "laplace") in ("laplace", "agq")
    return by_laplace and "dist=" not in kind.random and "likelihood" not in kind.lacks


def has_trials(kind):
    return kind.response == TRIALS and kind.family == "binomial"


RELATIONS = [
    Relation("shuffled and relabelled", shuffled_and_relabelled, ignored=moved_by_reference),
    Relation("rescaled and shifted", rescaled_and_shifted, ignored=moved_by_units),
    Relation("saved and loaded", after_loading),
    Relation("junk rows, NumPy kernels", junk_in_numpy),
    Relation("junk rows, Dask or polars", junk_in_other_frames),
    Relation("weights that are all one", unit_weights, without("weights", "sampling_variance")),
    Relation(
        "weights against repeated rows",
        repeated_rows,
        lambda kind: kind.family not in PRECISION_FAMILIES and "weights" not in kind.options,
        ignoring(*BY_ROW),
    ),
    Relation(
        "cbind against Bernoulli rows", bernoulli_rows, has_trials, ignoring(*BY_ROW, "loglik", "check overdispersion")
    ),
    # A book's own value of a column holds in the next period, where its lag moves on.
    Relation("a lag against a column", lag_for_column, ignored=ignoring(*OF_NEXT_PERIOD)),
    # A multinomial's predictions have a column for the reference too.
    Relation("two outcomes against the binomial", two_outcomes, only("two outcomes"), ignoring(*PREDICTIONS)),
    Relation("cbind against proportions", proportions, has_trials),
    Relation("g:year against 0 + g", columns_for_groups, lambda kind: "1 | g:year, cov" in kind.random),
    Relation(
        "offset against a held coefficient",
        held_for_offset,
        lambda kind: is_plain_likelihood(kind) and without("offset", "fixed")(kind),
        ignoring("r2"),
    ),
    Relation(
        "precisions in other units",
        larger_precisions,
        lambda kind: kind.family in PRECISION_FAMILIES and without("sampling_variance")(kind),
        ignoring("predict new period", "residuals pearson", "overdispersion", "tidy random"),
    ),
    Relation(
        "a constant dispformula",
        constant_dispersion,
        lambda kind: (
            kind.family in DISPERSED_FAMILIES
            and is_plain_likelihood(kind)
            and without("dispformula", "sampling_variance")(kind)
        ),
        ignoring("tidy random"),
    ),
    Relation(
        "residual=cs against an intercept",
        rewritten({"random": "(1 | firm)"}, {"random": "", "residual": "cs(1 | firm)"}),
        only("gaussian"),
        ignoring(*OF_THE_TERM, *PREDICTIONS, *BY_ROW, "check persistence"),
    ),
    Relation(
        "residual=diag against dispformula",
        rewritten({"random": YEAR, "dispformula": "~ g"}, {"random": YEAR, "residual": "diag(g | cell)"}),
        only("gaussian"),
        ignoring("tidy random", "check persistence"),
    ),
    Relation(
        "a nearly diagonal matrix against a column",
        faint_covariances,
        only("meta"),
        # A matrix has the likelihood ratio for a test on D, no checks, and no sampling variances for new rows.
        ignoring("test_D zero", "test_D diagonal", "predict new period", "check persistence"),
    ),
    Relation(
        "identity against a:b",
        rewritten({"random": between("identity")}, {"random": "(1 | g:year)"}),
        only("cbind"),
        ignoring(*OF_THE_TERM, "check persistence", "robust_se"),
    ),
    Relation(
        "rho held at zero",
        rewritten(
            {"random": between("unstructured, serial=ar1"), "fixed": {"rho(g:year)": 0.0}},
            {"random": between("unstructured")},
        ),
        only("serial"),
        ignoring("tidy random", "check persistence"),
    ),
    Relation("ordinal with two categories", two_categories(False), only("binary"), ignoring(*PREDICTIONS)),
    Relation(
        "ordinal with two categories, by REML",
        two_categories(True),
        only("binary"),
        ignoring(*PREDICTIONS, *LIKELIHOODS),
    ),
    Relation("refit by agq against a fit by agq", refitted_by_quadrature, only("binary")),
    Relation("iterative against the exact solver", exact_solver, only("iterative")),
]
