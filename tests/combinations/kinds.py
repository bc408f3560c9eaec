"""The one list of kinds of model. A new family, structure, engine or option is one more entry in `KINDS`."""

import tempfile
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

# The formulas name all of these but the panel and the rows.
from combinations.panel import BORDERS, KINSHIP, PANEL, PARENTS, PLACES, PRECISION, ROWS, SITES  # noqa: F401

import glmmcov as gc

# What a use may need of a fit, and why the use means nothing without it.
NEEDS = {
    "defaults": "it is no model of defaults",
    "events": "it is no model of defaults or of counts",
    "linearity": "it is no linear model",
    "effects": "it has no random effects",
    "rows": "a saved fit has no rows",
    "code": "a saved fit may run no code",
    "likelihood": "no likelihood was maximised",
    "free links": "the penalty chose the links",
    "regular null": "a loading of zero has no information",
    "correlations": "its D has no correlation to test",
    "counts": "its response is no count",
    "clusters": "it has no independent clusters",
    "one scale": "each of its outcomes has a latent scale of its own",
    "smooths": "it has no smooth",
    "sums": "ordered categories have no sum",
    "new periods": "no effect is new in the next period",
}

TRIALS = "cbind(k, n - k)"
EXITS = "cbind(n - k - left, k, left)"
YEAR = "(1 | year)"
CROSSED = "(1 | firm) + (1 | g:year)"
CURVED = "x + z + f + s(v, k=6)"

MODEL_OPTIONS = ("link", "weights", "offset", "ziformula", "dispformula", "residual", "sampling_variance")
COUNT_FAMILIES = ("binomial", "betabinomial", "poisson", "truncated_poisson", "nbinom1", "nbinom2")

# The words of a term whose D has a correlation that may be zero.
CORRELATED = ("unstructured", "compound_symmetry", "toeplitz", "+ x |")


def between(options):
    """Return a term whose effects are correlated between the groups."""
    return f"(1 | g:year, cov={options})"


UNSTRUCTURED = between("unstructured")


def correlated_errors(data):
    """Return a matrix of sampling covariances, in which the rows of a group in a year have a correlation of 0.2."""
    group, year, variance = (np.asarray(data[column]) for column in ("g", "year", "w"))
    together = np.equal.outer(group, group) & np.equal.outer(year, year)
    return np.sqrt(np.outer(variance, variance)) * (0.2 * together + 0.8 * np.eye(len(year)))


@dataclass(frozen=True)
class Kind:
    """A model of the panel.

    `options` go to `glmer`. `without` names the `NEEDS` that it lacks, beyond those that its formula and family show.
    `agreement` is the relative difference allowed between two spellings. A `slow` kind meets only quick uses in the
    tests, and a `loaded` one is saved and loaded before it is used.
    """

    name: str
    response: str
    family: str
    random: str
    options: dict
    covariates: str = "x + z + f"
    without: tuple = ()
    agreement: float = 0.005
    slow: bool = False
    loaded: bool = False

    @property
    def formula(self):
        return f"{self.response} ~ {self.covariates}" + (f" + {self.random}" if self.random else "")

    @property
    def lacks(self):
        """The `NEEDS` that this kind does not meet."""
        shown = {
            "events": self.family not in (*COUNT_FAMILIES, "multinomial"),
            "defaults": self.family not in ("binomial", "betabinomial", "multinomial"),
            "sums": self.family == "ordinal",
            "new periods": "year" not in self.random,
            "linearity": self.family != "gaussian",
            "effects": not self.random,
            "smooths": "s(" not in self.covariates,
            "rows": self.loaded,
            "code": self.loaded,
            "likelihood": self.options.get("engine") in ("em", "2pl", "fe", "pql"),
            "correlations": not any(word in self.random for word in CORRELATED),
            "counts": self.family not in COUNT_FAMILIES or self.response == "b",
            "clusters": "serial=" in self.random or "across=" in self.random,
        }
        return {need for need, lacking in shown.items() if lacking} | set(self.without)

    def given(self, **options):
        """Return this kind with more options."""
        return replace(self, options=self.options | options)

    def model(self, data):
        """Return the model on some data, without the options that are an engine's."""
        options = {name: value for name, value in self.options.items() if name in MODEL_OPTIONS}
        return gc.GLMM(self.formula, data, self.family, **options | self.over_rows(data))

    def over_rows(self, data):
        """Return the options that are given as functions of the data, such as a matrix over their rows."""
        return {name: value(data) for name, value in self.options.items() if callable(value)}

    def fit(self, data=PANEL, rows=ROWS):
        """Return the `Case` of this kind on some data."""
        fit = gc.glmer(self.formula, data, self.family, **self.options | self.over_rows(data))
        return Case(self, saved_and_loaded(fit) if self.loaded else fit, data, rows)


@dataclass(frozen=True, eq=False)
class Case:
    """A fit, with its data and with rows to predict that are written as the data are."""

    kind: Kind
    fit: gc.Fit
    data: pd.DataFrame
    rows: pd.DataFrame

    @property
    def book(self):
        """The rows as a book of loans, which names no period."""
        return self.rows.drop(columns="year")

    @property
    def next_year(self):
        return self.rows.assign(year=self.rows["year"] + 1)

    @property
    def at(self):
        """Values of the covariates that are the same point under any spelling."""
        return {"x": self.rows["x"][0], "z": self.rows["z"][0]}

    @property
    def term(self):
        """The key of the last random term."""
        return list(self.fit.varcorr)[-1] if self.fit.varcorr else None

    @property
    def event(self):
        """The argument that names a multinomial's default."""
        return {"event": self.fit.family.categories[1]} if self.fit.family.nominal else {}

    def named(self, column):
        """Return the name of a column's coefficient, which in a multinomial is the first outcome's."""
        return column if column in self.fit.fixef else f"{self.fit.family.categories[1]}:{column}"


def saved_and_loaded(fit):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit"))
        return gc.load(Path(folder, "fit"))


def kind(name, response, family, random=UNSTRUCTURED, **options):
    """Return a `Kind`. The keywords that are not its fields go to `glmer`."""
    fields = {field: options.pop(field) for field in Kind.__dataclass_fields__ if field in options}
    return Kind(name, response, family, random, options, **fields)


OUTCOMES = {"without": ("one scale",)}
FACTORS = {"without": ("one scale", "regular null")}

# Sampling and the iterative solver have a random error of their own.
SAMPLED = 0.05
PENALISED = ("likelihood", "free links")

KINDS = [
    # Families
    kind("gaussian", "y", "gaussian"),
    kind("binary", "b", "binomial"),
    kind("cbind", TRIALS, "binomial", link="probit"),
    kind("poisson+offset", "c", "poisson", offset="o"),
    kind("nbinom2", "nb", "nbinom2"),
    kind("nbinom1", "nb", "nbinom1", YEAR),
    kind("gamma", "pos", "gamma", link="log"),
    kind("inverse_gaussian", "pos", "inverse_gaussian", YEAR, link="log"),
    kind("beta", "share", "beta", YEAR),
    kind("betabinomial", "cbind(kk, n - kk)", "betabinomial", YEAR),
    kind("tweedie", "tw", "tweedie", YEAR, slow=True),
    kind("t", "heavy", "t", YEAR),
    kind("ordinal", "rank", "ordinal", between("compound_symmetry")),
    kind("truncated", "c1", "truncated_poisson", YEAR),
    kind("ordbeta", "lgd", "ordbeta", YEAR),
    # Several outcomes. A book's event is the second.
    kind("multinomial", "fate", "multinomial", YEAR, **OUTCOMES),
    kind("multinomial+serial", EXITS, "multinomial", "(1 | year, serial=ar1)", **OUTCOMES),
    kind("multinomial+between", EXITS, "multinomial", between("factors(1)"), **FACTORS),
    kind("loaded+multinomial", "fate", "multinomial", YEAR, loaded=True, **OUTCOMES),
    kind("two outcomes", "cbind(n - k, k)", "multinomial", YEAR),
    # Other predictors, and weights
    kind("random zi", "rz", "poisson", YEAR, ziformula="~ x + (1 | year)"),
    kind("random disp", "ry", "gaussian", YEAR, dispformula="~ (1 | year)", without=("linearity",)),
    kind("ordinal+scale", "rank", "ordinal", YEAR, dispformula="~ f"),
    kind("zi", "zc", "poisson", ziformula="~ x"),
    kind("zi binomial", "cbind(zk, n - zk)", "binomial", YEAR, ziformula="~ 1"),
    kind("disp", "y", "gaussian", dispformula="~ f"),
    kind("zi+disp", "zs", "beta", YEAR, ziformula="~ x", dispformula="~ f"),
    kind("weights", "y", "gaussian", weights="w"),
    kind("weights+nbinom2", "nb", "nbinom2", YEAR, weights="w"),
    kind("weights+binary", "b", "binomial", weights="w"),
    # REML and held values
    kind("reml", TRIALS, "binomial", reml=True),
    kind("reml+ordinal", "rank", "ordinal", YEAR, reml=True),
    kind("fixed", TRIALS, "binomial", fixed={"x": 0.5}),
    kind("fixed+gaussian", "y", "gaussian", YEAR, fixed={"x": 0.5}),
    # Smooths
    kind("smooth", TRIALS, "binomial", covariates=CURVED),
    kind("smooth+gaussian+weights", "y", "gaussian", YEAR, covariates=f"{CURVED} + s(n, k=4, by=f)", weights="w"),
    kind("smooth+serial+reml", TRIALS, "binomial", "(1 | year, serial=ar1)", covariates=CURVED, reml=True, slow=True),
    kind("smooth+zi", "zc", "poisson", YEAR, covariates=CURVED, ziformula="~ 1", slow=True),
    kind("smooth+ordinal", "rank", "ordinal", YEAR, covariates=CURVED, slow=True),
    kind("smooth+fixed", "y", "gaussian", YEAR, covariates=CURVED, fixed={"x": 0.5, "sigma": 1.0}, slow=True),
    kind("smooth+multinomial", EXITS, "multinomial", YEAR, covariates=CURVED, slow=True, **OUTCOMES),
    kind("smooth+sparse", TRIALS, "binomial", between("sparse(0.02)"), covariates=CURVED, slow=True, without=PENALISED),
    kind("smooth+loaded", "b", "binomial", YEAR, covariates=f"{CURVED} + s(n, bs='cc')", loaded=True),
    # Correlated residuals
    kind("residual", "y", "gaussian", "", residual="ar1(year | firm)"),
    kind("residual+term", "y", "gaussian", residual="cs(1 | firm)", without=("clusters",)),
    kind("residual+disp+weights", "y", "gaussian", "", residual="ar1(year | firm)", dispformula="~ f", weights="w"),
    kind("residual+by", "y", "gaussian", "", residual="ar1(year | firm, by=g)"),
    kind("residual+serial", "y", "gaussian", "", residual="ar1(wave | firm:cycle, serial=ar1)"),
    kind("residual+arma", "y", "gaussian", "", residual="arma(year | firm, p=1, q=1)"),
    kind("residual+spherical", "y", "gaussian", "", residual="sph(year | firm)"),
    # Known sampling variances
    kind("meta", "y", "gaussian", sampling_variance="w"),
    kind("meta+matrix", "y", "gaussian", sampling_variance=correlated_errors),
    kind("meta+serial", "y", "gaussian", "(1 | year, serial=ar1) + (1 | cell)", sampling_variance="w"),
    # Random terms
    kind("no term", "b", "binomial", ""),
    kind("no term+ordinal", "rank", "ordinal", ""),
    kind("slopes", TRIALS, "binomial", "(1 + x | year)"),
    kind("members", TRIALS, "binomial", "(1 | (g + h):year, cov=diagonal)"),
    kind("serial", TRIALS, "binomial", between("unstructured, serial=ar1")),
    kind("serial+gaussian", "y", "gaussian", "(1 | year, serial=ar1) + (1 | firm)"),
    kind("serial+zi", "zc", "poisson", "(1 | year, serial=ar1)", ziformula="~ 1"),
    kind("dist=t", TRIALS, "binomial", "(1 | year, dist=t(6))", agreement=SAMPLED, slow=True),
    # Dependences
    kind("ar(2)", TRIALS, "binomial", between("compound_symmetry, serial=ar(2)")),
    kind("two serial terms", "y", "gaussian", "(1 | year, serial=ar1) + " + between("identity, serial=ar1")),
    kind("car", "y", "gaussian", "(1 | f:firm, cov=unstructured, across=car(BORDERS))"),
    kind("car+binomial", TRIALS, "binomial", "(1 | firm, across=car(BORDERS)) + (1 | year)"),
    kind("pedigree", "c", "poisson", "(1 | firm, across=pedigree(PARENTS))"),
    kind("known precision", "y", "gaussian", "(1 | firm, across=known(precision=PRECISION)) + (1 | year)"),
    kind("across=exponential", TRIALS, "binomial", "(1 | firm, across=exponential(SITES))"),
    # Structures of D
    kind("sparse", TRIALS, "binomial", between("sparse(0.02)"), without=PENALISED),
    kind("factors", TRIALS, "binomial", between("factors(1)"), without=("regular null",)),
    kind("known", TRIALS, "binomial", between("known(KINSHIP)")),
    kind("toeplitz", "y", "gaussian", "(1 | wave:firm, cov=toeplitz)"),
    kind("exponential", TRIALS, "binomial", between("exponential(PLACES)")),
    kind("cholesky", TRIALS, "binomial", between('cholesky(PLACES, ar="1", innovation="1")')),
    # Engines and solvers
    kind("iterative", TRIALS, "binomial", CROSSED, solver="iterative", without=("clusters",), agreement=SAMPLED),
    kind("agq", "b", "binomial", YEAR, engine="agq"),
    kind("qmc", "b", "binomial", YEAR, engine="qmc", agreement=SAMPLED, slow=True),
    kind("mcem", "b", "binomial", YEAR, engine="mcem", agreement=SAMPLED, slow=True, tolerance=0.1),
    kind("em", TRIALS, "binomial", link="probit", engine="em"),
    kind("2pl", TRIALS, "binomial", engine="2pl"),
    kind("fe", TRIALS, "binomial", engine="fe"),
    kind("pql", TRIALS, "binomial", engine="pql"),
    kind("pql+gamma", "pos", "gamma", YEAR, link="log", engine="pql"),
    # Saved fits
    kind("loaded", TRIALS, "binomial", loaded=True),
    kind("loaded+zi", "znb", "nbinom2", YEAR, ziformula="~ x", loaded=True),
    kind("loaded+residual", "y", "gaussian", YEAR, residual="diag(f | cell)", loaded=True),
]

KIND_NAMED = {entry.name: entry for entry in KINDS}


@cache
def plain_case(name):
    """Return a kind's fit to the panel as it stands."""
    return KIND_NAMED[name].fit()
