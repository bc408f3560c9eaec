"""Fits with K ⊗ D against dense algebra: the likelihood, its maximum, and the effects of levels with no rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from relatives import grid_borders, leroux_covariance, random_pedigree, relationships
from scipy import optimize, stats

import glmmcov as gc

LEVELS = 36
BORDERS = grid_borders(6)
FAMILY = random_pedigree(np.random.default_rng(0), LEVELS)
PLACES = pd.DataFrame(np.random.default_rng(1).uniform(size=(LEVELS, 2)), columns=["east", "north"])
DISTANCES = np.linalg.norm(PLACES.to_numpy()[:, None] - PLACES.to_numpy(), axis=-1)
MARKERS = np.random.default_rng(2).normal(size=(LEVELS, 25))
KINSHIP = pd.DataFrame(MARKERS @ MARKERS.T / 25)  # singular, with more individuals than markers
PRECISION = pd.DataFrame(np.linalg.inv(leroux_covariance(BORDERS, 0.7)).round(12))
UNSEEN = [3, 20]


def second_order(rho, later):
    by_lag = [1.0, rho]
    while len(by_lag) < LEVELS:
        by_lag.append(rho * (1 - later) * by_lag[-1] + later * by_lag[-2])
    return np.take(by_lag, np.abs(np.subtract.outer(range(LEVELS), range(LEVELS))))


# Each option, with K as a function of its parameters, and those parameters' true values.
OPTIONS = {
    "across=car(BORDERS)": (lambda share: leroux_covariance(BORDERS, share), [0.8]),
    "across=pedigree(FAMILY - 1)": (lambda: relationships(FAMILY).to_numpy(), []),
    "across=known(KINSHIP)": (KINSHIP.to_numpy, []),
    "across=known(precision=PRECISION)": (lambda: leroux_covariance(BORDERS, 0.7), []),
    "across=exponential(PLACES)": (lambda reach: np.exp(-DISTANCES / reach), [0.3]),
    "across=matern(PLACES)": (lambda reach: (1 + DISTANCES / reach) * np.exp(-DISTANCES / reach), [0.15]),
    "serial=ar(2)": (second_order, [0.7, -0.4]),
}


def simulated(option):
    definition, truth = OPTIONS[option]
    rng = np.random.default_rng(5)
    root = np.linalg.cholesky(definition(*truth) + 1e-9 * np.eye(LEVELS))
    effects = root @ rng.normal(size=(LEVELS, 2)) @ [[0.8, 0.4], [0, 0.6]]
    data = pd.DataFrame({"level": np.repeat(range(LEVELS), 6), "g": np.tile([0, 1], 3 * LEVELS)})
    data["x"] = rng.normal(size=len(data))
    eta = 1 + 0.3 * data.x + effects[data.level, data.g]
    data = data.assign(y=eta + rng.normal(0, 0.5, len(data)), count=rng.poisson(np.exp(eta)))
    return data[~data.level.isin(UNSEEN)]


class DenseModel:
    def __init__(self, data, option):
        self.data, self.definition = data, OPTIONS[option][0]
        self.x = np.column_stack([np.ones(len(data)), data.x])
        self.z = np.eye(2 * LEVELS)[2 * data.level + data.g]

    def prior(self, values):
        """G, for the two standard deviations, their correlation and K's parameters."""
        one, other, correlation, *of_k = values
        between = [[one**2, one * other * correlation], [one * other * correlation, other**2]]
        return np.kron(self.definition(*of_k), between)

    def restricted(self, values):
        variance = self.z @ self.prior(values[:-1]) @ self.z.T + values[-1] ** 2 * np.eye(len(self.x))
        inverse = np.linalg.inv(variance)
        information = self.x.T @ inverse @ self.x
        residuals = self.data.y - self.x @ np.linalg.solve(information, self.x.T @ inverse @ self.data.y)
        logdets = np.linalg.slogdet(variance)[1] + np.linalg.slogdet(information)[1]
        return -(logdets + residuals @ inverse @ residuals + (len(self.x) - 2) * np.log(2 * np.pi)) / 2

    def laplace(self, values):
        prior, fixed, effects = self.prior(values[2:]), self.x @ values[:2], np.zeros(2 * LEVELS)
        for _ in range(40):
            mean = np.exp(fixed + self.z @ effects)
            weights = self.z.T @ (mean[:, None] * self.z)
            system = np.eye(2 * LEVELS) + weights @ prior
            scores = np.linalg.solve(system, self.z.T @ (self.data["count"] - mean) + weights @ effects)
            effects += np.clip(prior @ scores - effects, -1, 1)
        penalised = stats.poisson.logpmf(self.data["count"], mean).sum() - scores @ effects / 2
        return penalised - np.linalg.slogdet(system)[1] / 2


def assert_is_the_maximum(function, values, errors, loglik):
    assert function(values) == pytest.approx(loglik, abs=1e-4)
    slopes = optimize.approx_fprime(values, function, 1e-5 * errors)
    assert np.abs(slopes * errors).max() < 1e-2


@pytest.mark.parametrize("option", OPTIONS)
def test_a_linear_model_has_the_dense_reml_fit_and_predictions(option):
    data = simulated(option)
    fit = gc.lmer(f"y ~ x + (1 | g:level, cov=unstructured, {option})", data)
    dense, table = DenseModel(data, option), fit.tidy("random")
    values = table.estimate.to_numpy()
    assert_is_the_maximum(dense.restricted, values, table.se.to_numpy(), fit.loglik)

    prior = dense.prior(values[:-1])
    inverse = np.linalg.inv(dense.z @ prior @ dense.z.T + fit.sigma**2 * np.eye(len(data)))
    blup = (prior @ dense.z.T @ inverse @ (data.y - dense.x @ fit.fixef)).reshape(LEVELS, 2)
    errors = np.sqrt(np.diag(prior - prior @ dense.z.T @ inverse @ dense.z @ prior)).reshape(LEVELS, 2)
    new = pd.DataFrame({"level": UNSEEN, "g": 1, "x": 0.0})
    np.testing.assert_allclose(fit.predict(new), fit.fixef.iloc[0] + blup[UNSEEN, 1], atol=1e-4)
    if option.startswith("across"):
        assert fit.ranef["g:level"].index.tolist() == list(range(LEVELS))
        np.testing.assert_allclose(fit.ranef["g:level"], blup, atol=1e-4)
        np.testing.assert_allclose(fit.ranef_se["g:level"], errors, atol=1e-4)


@pytest.mark.parametrize("option", OPTIONS)
def test_a_poisson_model_has_the_dense_laplace_fit(option, tmp_path):
    data = simulated(option)
    fit = gc.glmer(f"count ~ x + (1 | g:level, cov=unstructured, {option})", data, "poisson")
    table = pd.concat([fit.tidy(), fit.tidy("random")])
    assert_is_the_maximum(DenseModel(data, option).laplace, table.estimate.to_numpy(), table.se.to_numpy(), fit.loglik)
    fit.save(tmp_path / "fit")
    new = pd.DataFrame({"level": [0, *UNSEEN], "g": 1, "x": 0.0})
    pd.testing.assert_frame_equal(gc.load(tmp_path / "fit").predict(new, se=True), fit.predict(new, se=True), rtol=1e-6)


@dataclass(frozen=True, eq=False)
class Ring(gc.dependence.Dependence):
    """A user's own: the levels stand in a circle."""

    name = "ring"
    parameters = (gc.dependence.Parameter("weight", gc.dependence.SHARE),)
    count: int = 0

    def over(self, levels):
        return gc.dependence.Replicates(levels, np.arange(len(levels)), Ring(len(levels)))

    @property
    def pattern(self):
        places = np.arange(self.count)
        return np.r_[places, places[:-1], 0], np.r_[places, places[1:], self.count - 1]

    def entries(self, searched):
        weight = gc.dependence.SHARE.value(searched[0])
        return np.repeat([1 + weight, -weight], self.count)


def test_a_users_own_dependence_equals_the_same_map():
    data = simulated("serial=ar(2)")
    levels = data.level.unique()
    circle = dict(zip(levels, np.roll(levels, 1), strict=True))  # noqa: F841
    mine, ours = (gc.lmer(f"y ~ x + (1 + x | level, across={text})", data) for text in ("Ring()", "car(circle)"))
    assert mine.loglik == pytest.approx(ours.loglik, abs=1e-7)
    assert mine.parameters["weight(level)"] == pytest.approx(ours.parameters["lambda(level)"], abs=1e-5)


def test_the_callers_names_keep_their_meaning():
    data = simulated("across=pedigree(FAMILY - 1)")
    expected = gc.lmer("y ~ x + (1 | level, across=pedigree(FAMILY - 1))", data).loglik
    pedigree = FAMILY - 1

    def car(_):
        return gc.dependence.pedigree(pedigree)

    assert gc.lmer("y ~ x + (1 | level, across=pedigree(pedigree))", data).loglik == pytest.approx(expected)
    assert gc.lmer("y ~ x + (1 | level, across=car(0))", data).loglik == pytest.approx(expected)


@pytest.mark.parametrize("as_label", [str, float, lambda level: f"{level:03d}"])
def test_labels_of_any_type_find_their_place(as_label):
    data = simulated("across=car(BORDERS)")
    expected = gc.lmer("y ~ x + (1 | level, across=car(BORDERS))", data)
    borders = BORDERS.map(as_label)  # noqa: F841
    fit = gc.lmer(
        "y ~ x + (1 | level, across=car(borders))", data.assign(level=data.level.map(as_label).astype("category"))
    )
    new = pd.DataFrame({"level": UNSEEN, "x": 0.0})
    np.testing.assert_allclose(fit.predict(new.assign(level=new.level.map(as_label))), expected.predict(new), atol=1e-6)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("(1 | level, across=car(BORDERS[BORDERS.b < 35]))", "lacks the levels 35 of 'level'.*island"),
        ("(1 | level, across=pedigree(FAMILY))", "pedigree lacks the levels 0"),
        ("(1 | level, across=exponential(PLACES[1:]))", "lacks the levels 0"),
        ("(1 | level, across=car(BORDERS), serial=ar1)", "not both"),
        ("(1 | level, across=car(BORDERS), dist=t(5))", "normal effects"),
        ("(1 | g:level, across=car(BORDERS))", "needs cov="),
        ("(1 | level, cov=known(KINSHIP), across=car(BORDERS))", "one column of replicates"),
        ("(1 | level, across=BORDERS)", "is a DataFrame"),
        ("(1 | level, across=kar(BORDERS))", "Choose from 'car'"),
    ],
)
def test_bad_terms_are_named(term, words):
    with pytest.raises(gc.GlmmcovError, match=words):
        gc.lmer(f"y ~ x + {term}", simulated("across=car(BORDERS)"))


@pytest.mark.parametrize("effects", ["1", "1 + x"])
def test_a_known_matrix_reports_only_its_multiple_in_either_spelling(effects):
    data = simulated("across=known(KINSHIP)")
    as_d, as_k = (
        gc.lmer(f"y ~ x + ({effects} | level, {option}=known(KINSHIP))", data) for option in ("cov", "across")
    )
    columns = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(as_d.tidy("random")[columns], as_k.tidy("random")[columns], atol=1e-3)
    first, other = (fit.confint(fit.tidy("random").index[0], method="profile") for fit in (as_d, as_k))
    np.testing.assert_allclose(first, other, atol=1e-3)


def test_an_entry_of_a_known_matrix_is_still_found_by_its_name():
    data = simulated("across=known(KINSHIP)")
    fit = gc.lmer("y ~ x + (1 | level, cov=known(KINSHIP))", data)
    unit = np.sqrt(KINSHIP.loc[12, 12])
    np.testing.assert_allclose(fit.confint("sd(level: 12)"), unit * fit.confint("sd(level)"))
    by_entry, by_multiple = fit.refit(fixed={"sd(level: 12)": 0.5 * unit}), fit.refit(fixed={"sd(level)": 0.5})
    assert by_entry.loglik == pytest.approx(by_multiple.loglik)


@pytest.mark.parametrize(
    ("option", "name", "good", "bad"),
    [
        ("across=car(BORDERS)", "lambda", 0.99, -0.2),
        ("across=exponential(PLACES)", "range", 2.5, 0.0),
        ("serial=ar(2)", "pacf2", -0.9, 1.0),
    ],
)
def test_a_parameter_of_k_is_held_within_its_own_range(option, name, good, bad):
    fit = gc.lmer(f"y ~ x + (1 | level, {option})", simulated(option))
    assert fit.refit(fixed={f"{name}(level)": good}).parameters[f"{name}(level)"] == pytest.approx(good)
    with pytest.raises(gc.ModelError, match="must be between"):
        fit.refit(fixed={f"{name}(level)": bad})
