"""Small fits of many kinds, saved by a release for every later one to open.

Before a release with a new format, run `python tests/saved_kinds.py`. It writes tests/reference/format-N-kinds, with
each kind that the installed version can fit, and with the results that this version reads from the file.
"""

import json
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import glmmcov as gc

REFERENCE = Path(__file__).with_name("reference")
GROUPS = ["a", "b", "c"]
PLACES = pd.DataFrame({"east": [0.0, 1, 2.5], "north": [0.0, 0.5, 0]}, GROUPS)
KINSHIP = pd.DataFrame(0.5 + 0.5 * np.eye(3), GROUPS, GROUPS)
EDGES = np.array([-9.0, 0.0, 9.0])
TRIALS = "cbind(k, n - k)"

# These are over twenty firms, of which the last two have no rows.
FIRMS = np.arange(20)
BORDERS = pd.DataFrame({"first": FIRMS[:-1], "second": FIRMS[1:]})
PARENTS = pd.DataFrame({"firm": FIRMS, "dam": pd.Series(FIRMS).shift(3), "sire": pd.Series(FIRMS).shift(4)})
SITES = pd.DataFrame({"east": FIRMS % 5, "north": FIRMS // 5}, FIRMS, dtype=float)
LIKENESS = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(FIRMS, FIRMS)), FIRMS, FIRMS)
TIES = pd.DataFrame(np.eye(20) - 0.4 * np.eye(20, k=1) - 0.4 * np.eye(20, k=-1), FIRMS, FIRMS)
ACROSS = {
    "car": "car(BORDERS)",
    "pedigree": "pedigree(PARENTS)",
    "distance": "exponential(SITES)",
    "covariance": "known(LIKENESS)",
    "precision": "known(precision=TIES)",
}


def squash(values):
    return np.tanh(values)


FUNCTIONS = {"squash": squash}

# By the first format whose release can fit them: the formula, the family, and other arguments.
KINDS = {
    1: {
        "crossed": ("y ~ bs(x, df=4) + C(f, Sum) + (1 + x | firm) + (1 | year)", "gaussian", {"weights": "w"}),
        "serial-first": (f"{TRIALS} ~ x + (1 | g:year, cov=diagonal, serial=ar1) + (1 | firm)", "binomial", {}),
        "serial-linear": ("y ~ x + (1 | day, serial=ar1) + (1 + x | firm)", "gaussian", {}),
        "network": (f"{TRIALS} ~ x + (1 | g:year, cov=sparse)", "binomial", {"link": "probit"}),
        "known": ("c ~ squash(x) + np.digitize(x, EDGES) + (1 | g:year, cov=known(KINSHIP))", "negative_binomial", {}),
        "cholesky": ("c ~ x + offset(w / 9) + (1 | g:year, cov=cholesky(PLACES))", "poisson", {"engine": "pql"}),
        "heavy": (f"{TRIALS} ~ x + (1 | year, dist=t(6))", "binomial", {}),
        "members": ("size ~ x + (1 | (g + h):year, cov=factors(1))", "gamma", {"link": "log"}),
    },
    2: {
        "submodels": ("zeros ~ x + f + (1 | year, serial=ar1)", "nbinom2", {"ziformula": "~ x", "dispformula": "~ f"}),
        "ordinal": ("rank ~ x + f + (1 | g:year, cov=compound_symmetry)", "ordinal", {}),
        "residual": ("y ~ x + f + (1 | g:year, cov=toeplitz)", "gaussian", {"residual": "ar1(year | firm)"}),
        "spatial": (f"{TRIALS} ~ x + (1 | g:year, cov=exponential(PLACES))", "binomial", {"fixed": {"x": 0.5}}),
    },
    3: {
        "two-serial": ("y ~ x + (1 | year, serial=ar(2)) + (1 | firm, serial=ar1)", "gaussian", {}),
        "smooths": (f"{TRIALS} ~ f + s(x, k=5, by=f) + s(year, bs='cc', k=4) + (1 | firm)", "binomial", {}),
        "outcomes": ("f ~ x + (1 | year, serial=ar1)", "multinomial", {}),
        "random-zeros": ("zeros ~ x + (1 | year)", "poisson", {"ziformula": "~ x + (1 | firm)"}),
        "ordinal-scale": ("rank ~ x + (1 | year)", "ordinal", {"dispformula": "~ f"}),
        "lags": (f"{TRIALS} ~ x + lag(x, time=year, by=firm) + (1 | year)", "binomial", {}),
        "meta": ("y ~ x + (1 | year)", "gaussian", {"sampling_variance": "w"}),
        "arma-by": ("y ~ x", "gaussian", {"residual": "arma(year | firm, p=1, q=1, by=g)"}),
        "separable": ("y ~ x", "gaussian", {"residual": "sph(year | firm, serial=ar1)"}),
        **{name: (f"{TRIALS} ~ x + (1 | firm, across={code})", "binomial", {}) for name, code in ACROSS.items()},
    },
}


def fit_kind(formula, family, options, data):
    """Fit a kind here, where the names in its formula are."""
    return gc.glmer(formula, data, family, **options)


def make_panel(firms=18, years=12):
    """Return firms in three groups over some years, with a response for each family."""
    rng = np.random.default_rng(1)
    firm, period = np.divmod(np.arange(firms * years), years)
    n_rows = len(firm)
    group = firm % 3
    shocks = rng.multivariate_normal(np.zeros(3), 0.2 * np.eye(3) + 0.2, years, method="cholesky")
    for year in range(1, years):
        shocks[year] += 0.5 * shocks[year - 1]
    x = rng.normal(size=n_rows)
    eta = (0.5 + rng.normal(0, 0.4, firms)[firm]) * x + shocks[period, group] + rng.normal(0, 0.5, firms)[firm]
    mean = np.exp(1 + eta)
    counts = rng.poisson(mean * rng.gamma(3, 1 / 3, n_rows))
    columns = {
        "firm": firm,
        "year": 2000 + period,
        "day": period + rng.uniform(0, 0.6, years).round(3)[period],  # on no grid
        "g": np.take(GROUPS, group),
        "h": np.take(GROUPS, (group + rng.integers(1, 3, n_rows)) % 3),
        "x": x,
        "f": rng.choice(["p", "q"], n_rows),
        "w": rng.integers(1, 4, n_rows),
        "n": 15,
        "k": rng.binomial(15, expit(eta - 0.5)),
        "y": eta + rng.normal(0, 0.7, n_rows),
        "c": counts,
        "zeros": counts * (rng.random(n_rows) > 0.25),
        "size": mean * rng.gamma(5, 0.2, n_rows),
        "rank": np.digitize(eta + rng.logistic(size=n_rows), [-1, 0.3, 1.5]),
    }
    return pd.DataFrame(columns)


def last_of(tables):
    return list(tables.values())[-1]


def next_period(fit, rows):
    later = rows.assign(year=2012, day=12.0)
    return fit.predict(later, "expected")


def wald_at_half(fit, rows):
    """A test that was not run before saving, and so rests on the saved sums."""
    key = list(fit.varcorr)[-1]
    # The plain test is a formula in those sums alone. Version 0.1.0 has no other.
    plain = {} if gc.__version__ == "0.1.0" else {"robust": False}
    return fit.test_D(fit.varcorr[key] / 2, key, **plain).statistic


#: Between them, these read every part of a file.
READINGS = {
    "likelihood": lambda fit, rows: [fit.loglik, fit.aic, fit.nobs],
    "fixed": lambda fit, rows: fit.tidy()[["estimate", "se"]],
    "random": lambda fit, rows: fit.tidy("random")[["estimate", "se"]],
    "effects": lambda fit, rows: last_of(fit.ranef).head(3),
    "effects' errors": lambda fit, rows: last_of(fit.ranef_se).head(3),
    "conditional": lambda fit, rows: fit.predict(rows, se=True)[["estimate", "se"]],
    "zero": lambda fit, rows: fit.predict(rows, "zero", se=True)[["estimate", "se"]],
    "next period": next_period,
    "test of half": wald_at_half,
    "network": lambda fit, rows: fit.network().precision,
    "means": lambda fit, rows: fit.emmeans("f").table[["estimate", "se"]],
}


def read(reading, fit, rows):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gc.GlmmcovWarning)
        return np.asarray(READINGS[reading](fit, rows), dtype=float).ravel().tolist()


def all_readings(fit, rows):
    """Return the readings that this version offers for a fit."""
    found = {}
    for reading in READINGS:
        try:
            found[reading] = read(reading, fit, rows)
        except (gc.GlmmcovError, AttributeError, IndexError) as error:
            print(f"    no {reading}: {error!s:.80}")
    return found


def current_format(data):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fit")
        gc.glmer("y ~ x", data, "gaussian").save(path)
        with zipfile.ZipFile(path) as archive:
            return json.loads(archive.read("glmmcov.json"))["format"]


def write_all():
    data = make_panel()
    rows = data.iloc[[0, 40, 107]]
    number = current_format(data)
    folder = REFERENCE / f"format-{number}-kinds"
    folder.mkdir()  # it fails if the folder exists, since a released format's files are never written again
    expected = {}
    for first_format in range(1, number + 1):
        for name, (formula, family, options) in KINDS.get(first_format, {}).items():
            print(name)
            path = folder / f"{name}.glmmcov"
            fit_kind(formula, family, options, data).save(path)
            loaded = gc.load(path, FUNCTIONS)
            expected[name] = {"title": loaded.summary().title, "readings": all_readings(loaded, rows)}
    contents = {"rows": rows.to_dict("list"), "fits": expected}
    (folder / "expected.json").write_text(json.dumps(contents) + "\n", encoding="utf-8")


if __name__ == "__main__":
    write_all()
