"""Families as users write them, and how a family reads its response."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from differences import check_derivatives, somewhere
from numpy.testing import assert_allclose
from scipy import special, stats
from simulated import simulate

import glmmcov as gc
from glmmcov.likelihood.integrals.gauss_hermite import QuadraturePoint
from glmmcov.likelihood.laplace.driver import initial_point, outer_iterations
from glmmcov.likelihood.laplace.problem import Problem

FORMULA = "y ~ x + (1 | g)"


@dataclass(frozen=True)
class Shaped(gc.families.Family):
    """The gamma, written against 0.1.0, with one scalar parameter."""

    name, support = "shaped", "positive"
    links = gc.families.Poisson.links
    link: gc.families.Link = links[0]
    shape: float = 1.0

    def in_support(self, y):
        return y > 0

    def derivatives(self, y, weights, eta, order):
        k, ratio = self.shape, y * np.exp(-eta)
        value = k * (np.log(k * ratio) - ratio) - special.gammaln(k)
        return [value, k * (ratio - 1), -k * ratio, k * ratio, -k * ratio][: order + 1]

    def constant(self, y, weights):
        return -np.log(y)

    def variance(self, mean):
        return mean**2 / self.shape

    def deviance(self, y, weights, eta):
        return 2 * (y * np.exp(-eta) - 1 - np.log(y) + eta)

    def distribution(self, mean, weights):
        return stats.gamma(self.shape, scale=mean / self.shape)

    @property
    def parameter(self):
        return np.log(self.shape)

    def with_parameter(self, parameter):
        return replace(self, shape=np.exp(parameter))

    def parameter_derivatives(self, y, weights, eta):
        k, (value, first, second) = self.shape, self.derivatives(y, weights, eta, 2)
        return [value + special.gammaln(k) + k * (1 - special.digamma(k)), first, second]

    def guess_parameter(self, y, weights, mean):
        return 0.0


@dataclass(frozen=True)
class GeneralizedGamma(Shaped):
    """y^power is a gamma. It has two parameters, and no derivatives in them."""

    name = "generalized"
    power: float = 1.0
    parameter = None
    parameter_derivatives = gc.families.Family.parameter_derivatives
    guess_parameter = gc.families.Family.guess_parameter

    def derivatives(self, y, weights, eta, order):
        terms = super().derivatives(y**self.power, weights, self.power * eta, order)
        return [term * self.power**k + (k == 0) * np.log(self.power) for k, term in enumerate(terms)]

    @property
    def parameters(self):
        return tuple(gc.families.Parameter(name, np.log(getattr(self, name))) for name in ("shape", "power"))

    def with_parameters(self, values):
        return replace(self, shape=np.exp(values[0]), power=np.exp(values[1]))


class Logistic(gc.families.Gaussian):
    """Another density under the Gaussian's class."""

    def derivatives(self, y, weights, eta, order):
        z = (y - eta) / self.sigma
        terms = gc.families.Logit().bernoulli(np.full(z.shape, 0.5), z, order)
        return [2 * term * (-1 / self.sigma) ** k - (k == 0) * np.log(self.sigma) for k, term in enumerate(terms)]

    def constant(self, y, weights):
        return np.zeros_like(y)


def test_a_scalar_parameter_keeps_its_name_and_scale(tmp_path):
    data = simulate("gamma", "log")
    fit, gamma = gc.glmer(FORMULA, data, Shaped()), gc.glmer(FORMULA, data, "gamma", link="log")
    assert fit.loglik == pytest.approx(gamma.loglik)
    assert f"shape = {gamma.family.shape:.4g}" in str(fit)
    ours, theirs = fit.tidy("random").loc["shape"], gamma.tidy("random").loc["sigma"]
    assert_allclose([*ours[["estimate", "lower", "upper"]]], [*theirs[["estimate", "upper", "lower"]] ** -2], rtol=1e-5)
    profiles = [f.confint(name, method="profile", progress=False) for f, name in ((fit, "shape"), (gamma, "sigma"))]
    assert_allclose(profiles[0], profiles[1].to_numpy()[:, ::-1] ** -2, rtol=1e-3)
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(gc.load(tmp_path / "fit", {"shaped": Shaped()}).tidy("random"), fit.tidy("random"))


def test_two_parameters_against_scipy(tmp_path):
    y = stats.gengamma.rvs(3, 0.7, size=500, random_state=1)
    fit = gc.glmer("y ~ 1", {"y": y}, GeneralizedGamma())
    shape, power, _, scale = stats.gengamma.fit(y, 3, 0.7, floc=0)
    assert fit.loglik == pytest.approx(stats.gengamma.logpdf(y, shape, power, scale=scale).sum(), abs=1e-4)
    assert_allclose(fit.tidy("random").loc[["shape", "power"], "estimate"], [shape, power], rtol=0.01)
    assert fit.n_parameters == 3
    fit.save(tmp_path / "fit")
    assert gc.load(tmp_path / "fit", {"generalized": GeneralizedGamma()}).family.power == pytest.approx(
        fit.family.power
    )


@pytest.mark.parametrize("random", ["(1 + x | g)", "(1 | g, serial=ar1) + (1 | h)"])
def test_derivatives_in_two_parameters(random):
    design = gc.GLMM(f"y ~ x + {random}", simulate("gamma", "log"), GeneralizedGamma())._design
    point = somewhere(outer_iterations(initial_point(Problem(design, 1)), 0)[0], 0)
    check_derivatives(point, 0)
    if "serial" not in random:
        check_derivatives(QuadraturePoint.at(point, 3), 0, hessian=False)


def test_every_exact_engine_takes_two_parameters():
    model = gc.GLMM(FORMULA, simulate("gamma", "log", n=200), GeneralizedGamma())
    agq, qmc = model.fit("agq"), model.fit("qmc")
    assert qmc.loglik == pytest.approx(agq.loglik, abs=0.02)
    assert_allclose(qmc.tidy("random")[["estimate", "se"]], agq.tidy("random")[["estimate", "se"]], rtol=0.1)


def test_a_subclass_of_the_gaussian_keeps_its_density():
    y = stats.logistic.rvs(3, 2, size=300, random_state=1)
    fit, (place, scale) = gc.glmer("y ~ 1", {"y": y}, Logistic()), stats.logistic.fit(y)
    assert_allclose([fit.fixef.iloc[0], fit.sigma], [place, scale], rtol=1e-5)
    assert fit.loglik == pytest.approx(stats.logistic.logpdf(y, place, scale).sum())
    assert isinstance(fit.family, Logistic)
    assert not fit.reml


@pytest.mark.parametrize(
    "pair", ["0/ 1", "0.0/ 1.0", "no/Yes", "no/ yes ", "n/Y", "false/TRUE", "f/T", "No/yes", "0 /1"]
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_the_usual_labels_give_their_event_in_any_case_or_padding(pair, dtype):
    data, (failure, event) = simulate(n=100).assign(y=lambda d: d["y"] > 0.5), pair.split("/")
    labelled = data.assign(y=data["y"].map({False: failure, True: event}).astype(dtype))
    fit = gc.glmer("y ~ x", labelled, "binomial")
    assert_allclose(fit.fixef, gc.glmer("y ~ x", data, "binomial").fixef)
    assert f"y = {event}".strip() in str(fit)


@pytest.mark.parametrize(("categories", "ordered"), [(["yes", "no"], False), (["Yes", "no"], True)])
def test_an_order_of_the_users_own_decides_the_event(categories, ordered):
    data = simulate(n=100)
    data["y"] = pd.Categorical.from_codes(1 * (data["y"] > 0.5), categories, ordered)
    assert gc.glmer("y ~ x", data, "binomial").fixef["x"] > 0
