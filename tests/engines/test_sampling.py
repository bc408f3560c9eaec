"""The qmc and mcem engines, against quadrature, published values and brute force."""

import tracemalloc
from dataclasses import replace

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from real_data import shared
from scipy import special, stats
from simulated import FAMILIES, cells, simulate

import glmmcov as gc
from glmmcov.engines.sampling.monte_carlo import Sampler, _first_parameters
from glmmcov.likelihood.integrals.importance_sampling import SampledPoint
from glmmcov.likelihood.integrals.point_sets import PointSet
from glmmcov.likelihood.integrals.proposal import Proposal
from glmmcov.likelihood.laplace.driver import initial_point, maximize_laplace
from glmmcov.likelihood.laplace.problem import Problem

both_engines = pytest.mark.parametrize("engine", ["qmc", "mcem"])
MATING = "mate ~ female_pop * male_pop + "
ONE_SCALE = "(1 | (female_slot + male_slot):group, cov=identity{})"


def assert_agree(fit, exact, share=0.1):
    """Estimates within a share of their standard errors, and those errors within 3%."""
    assert fit.converged
    assert abs(fit.loglik - exact.loglik) < 4 * fit.trace.loglik_se + 2e-3
    for part in ("fixed", "random"):
        ours, theirs = fit.tidy(part), exact.tidy(part)
        assert ((ours["estimate"] - theirs["estimate"]).abs() < share * theirs["se"]).all()
        assert_allclose(ours["se"], theirs["se"], rtol=0.03 if part == "fixed" else 0.1)


@both_engines
@pytest.mark.parametrize(("family", "link"), FAMILIES[:7])
def test_every_family_agrees_with_quadrature(engine, family, link):
    data = simulate(family, link, seed=2, n=120, groups=20, sd=0.9)
    model = gc.GLMM("y ~ x + (1 | g)", data, family, link=link, weights="w")
    assert_agree(model.fit(engine), model.fit("agq"))


@both_engines
def test_cbpp_agrees_with_quadrature(engine, cbpp_fit):
    assert_agree(cbpp_fit.refit(engine=engine), cbpp_fit.refit(engine="agq"))


@both_engines
def test_booth_and_hobert(engine):
    fit = gc.glmer("y ~ 0 + x + (1 | cluster)", shared("booth_hobert.csv"), "binomial", engine=engine)
    assert_allclose([fit.fixef["x"], fit.D.iloc[0, 0]], [6.132, 1.766], atol=0.02 if engine == "qmc" else 0.05)


@both_engines
def test_large_clusters_agree_with_laplace(engine):
    model = gc.GLMM("y ~ x + (1 | a:g, cov=unstructured)", cells(0.2 * np.eye(3) + 0.2, 12, 100, level=1), "poisson")
    fit, laplace = model.fit(engine), model.fit()
    assert_agree(
        fit, gc.Fit(laplace._design, replace(laplace._estimates, loglik=laplace.exact_loglik().value), laplace._engine)
    )
    assert fit.loglik == pytest.approx(laplace.loglik, abs=0.03)


@pytest.mark.parametrize(
    ("engine", "random", "loglik", "beta", "log_scales"),
    [
        (
            "qmc",
            "(1 | group:female_slot) + (1 | group:male_slot)",
            -207.60,
            [1.018, -2.959, -0.697, 3.634],
            [0.324, 0.214],
        ),
        (
            "mcem",
            "(1 | group:female_slot) + (1 | group:male_slot)",
            -207.60,
            [1.018, -2.959, -0.697, 3.634],
            [0.324, 0.214],
        ),
        ("qmc", ONE_SCALE.format(""), -207.62, [1.020, -2.960, -0.699, 3.633], [0.27]),
        ("auto", ONE_SCALE.format(", dist=t(15)"), -207.64, [0.985, -2.979, -0.659, 3.619], [0.17]),
    ],
)
def test_the_salamanders(engine, random, loglik, beta, log_scales):
    fit = gc.glmer(MATING + random, shared("salamander.csv"), "binomial", engine=engine)
    assert fit.loglik == pytest.approx(loglik, abs=0.05)
    assert_allclose(fit.fixef, beta, atol=0.05 if engine == "mcem" else 0.02)
    found = [np.log(scale.iloc[0, 0]) for scale in fit.scale.values()]
    assert_allclose(found, log_scales, atol=0.05 if engine == "mcem" else 0.03)
    if len(log_scales) == 2:
        assert_allclose(fit.se, [0.413, 0.583, 0.478, 0.646], atol=0.01)


@pytest.mark.parametrize(
    ("df", "loglik", "beta", "log_scale"),
    # From benchmarks/salamander_check.py, which integrates without the package.
    [(7, -207.747, [0.955, -2.990, -0.626, 3.604], 0.074), (3, -208.191, [0.901, -2.984, -0.584, 3.568], -0.127)],
)
def test_the_salamanders_with_heavy_tails(df, loglik, beta, log_scale):
    fit = gc.glmer(MATING + ONE_SCALE.format(f", dist=t({df})"), shared("salamander.csv"), "binomial")
    (scale,) = fit.scale.values()
    assert fit.loglik == pytest.approx(loglik, abs=0.05)
    assert_allclose(fit.fixef, beta, atol=0.02)
    assert np.log(scale.iloc[0, 0]) == pytest.approx(log_scale, abs=0.03)
    assert_allclose(fit.D, scale * df / (df - 2))


def direct_integral(model, fit, data, density):
    """The log-likelihood and the posterior means, on a grid over each replicate's two effects."""
    steps = np.linspace(-4.5, 4.5, 161)
    axis, widths = 0.7 * np.sinh(steps), 0.7 * np.cosh(steps) * (steps[1] - steps[0])
    places = np.indices([len(axis)] * 2).reshape(2, -1)
    nodes, prior = axis[places], np.log(widths[places]).sum(axis=0) + density(axis[places].T)
    fixed, total, means = model.X @ fit.fixef.to_numpy(), 0.0, []
    for rows in data.groupby("g").indices.values():
        eta = fixed[rows, None] + nodes[data["a"].to_numpy()[rows]]
        with np.errstate(all="ignore"):
            logs = prior + oracle.log_density(fit.family, data["y"].to_numpy()[rows, None], 1, eta).sum(axis=0)
        total += special.logsumexp(logs)
        means.append(nodes @ special.softmax(logs))
    return total, np.array(means)


@pytest.fixture(scope="module")
def skewed():
    rng, data = np.random.default_rng(4), cells(np.eye(2), 40, 6, "logit")
    effects = 0.7 * rng.standard_normal((40, 2)) + 3 * (rng.random((40, 1)) < 0.25)
    return data.assign(y=rng.binomial(1, special.expit(-1 + 0.5 * data["x"] + effects[data["g"], data["a"]])))


@both_engines
@pytest.mark.parametrize("dist", ["t(4)", "mixture(0.25)", "normal"])
def test_the_likelihood_and_the_means_are_the_integrals(engine, dist, skewed):
    model = gc.GLMM(f"y ~ x + (1 | a:g, cov=diagonal, dist={dist})", skewed, "binomial")
    fit = model.fit(engine, tolerance=0.05)
    scale, gap = fit.scale["a:g"].to_numpy(), fit.separation.get("a:g", 0.0)

    def density(u):
        if dist == "t(4)":
            return stats.multivariate_t(shape=scale, df=4).logpdf(u)
        first, second = (stats.multivariate_normal(cov=scale).logpdf(u - mean * gap) for mean in (-0.75, 0.25))
        return np.logaddexp(np.log(0.25) + first, np.log(0.75) + second)

    loglik, means = direct_integral(model, fit, skewed, density)
    assert abs(fit.loglik - loglik) < 4 * fit.trace.loglik_se + 2e-3
    assert (np.abs(fit.ranef["a:g"] - means) < 0.1 * fit.ranef_se["a:g"]).all(axis=None)
    scored = fit.exact_loglik()
    assert abs(scored.value - loglik) < 4 * scored.se + 1e-3
    assert_allclose(fit.D, 2 * scale if dist == "t(4)" else scale + 0.25 * 0.75 * gap**2)
    assert dist != "mixture(0.25)" or gap == pytest.approx(-3, abs=1.2)


@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize(
    ("family", "random"),
    [
        ("binomial", "(1 + x | g)"),
        ("binomial", "(1 | top/g) + (1 | h, dist=t(5))"),
        ("poisson", "(1 | a:g, cov=ar1, dist=mixture(0.3))"),
        ("negative_binomial", "(1 | a:g, cov=factors(1), dist=t(5))"),
        ("gaussian", "(1 + x | g, dist=mixture(0.5))"),
    ],
)
def test_the_gradient_equals_differences(family, random, adaptive):
    data = simulate(family, dict(FAMILIES[::-1])[family], n=90, groups=8).assign(a=lambda d: d["a"].map(ord))
    problem = Problem(gc.GLMM(f"y ~ x + {random}", data, family, weights="w")._design, 1)
    with np.errstate(all="ignore"):
        start = maximize_laplace(initial_point(problem), 200)[0].point
        sampler = Sampler(problem, PointSet("sobol", 1), start.working.model)
        at = _first_parameters(sampler, start)
        proposal = (
            sampler.proposal(at, 256) if adaptive else Proposal(sampler.components, at, None, sampler.points, 256)
        )
        point, rng = SampledPoint(problem, proposal, at), np.random.default_rng(0)
        point = point.moved(0.05 * rng.standard_normal(len(point.gradient)))
        steps = 1e-6 * np.eye(len(point.gradient))
        differences = [(point.moved(step).value - point.moved(-step).value) / 2e-6 for step in steps]
        assert_allclose(point.gradient, differences, rtol=1e-4, atol=1e-5)


@both_engines
def test_a_seed_repeats_and_the_reported_error_is_the_spread(engine, cbpp_fit):
    fits = [cbpp_fit.refit(engine=engine, seed=seed) for seed in (0, 0, *range(1, 8))]
    pd.testing.assert_frame_equal(fits[0].tidy(), fits[1].tidy(), check_exact=True)
    spread = pd.DataFrame([fit.tidy("random")["estimate"] for fit in fits[1:]]).std() / fits[0].tidy("random")["se"]
    assert 0 < spread.max() < 2 * np.mean([fit.trace.mc_error + fit.trace.gradient for fit in fits])
    assert "Monte Carlo error" in str(fits[0])


@both_engines
def test_laplaces_information_stands_in_for_large_models(engine, cbpp_fit, monkeypatch):
    monkeypatch.setattr("glmmcov.likelihood.integrals.importance_sampling._MOST_DIFFERENCED", 0)
    fit = cbpp_fit.refit(engine=engine)
    assert_agree(fit, cbpp_fit.refit(engine="agq"))
    assert "Laplace's information" in " ".join(str(fit).split())


def test_the_papers_method_agrees(cbpp_fit):
    fit = cbpp_fit.refit(engine="qmc", points=20_000, sequence="sqrt", adaptive=False)
    assert fit.trace.points == 20_000
    assert_allclose(fit.fixef, cbpp_fit.refit(engine="agq").fixef, atol=5e-3)


def test_memory_does_not_grow_with_the_points(cbpp_fit, monkeypatch):
    # The caps on what is kept between sweeps are lowered, so that few points pass them.
    monkeypatch.setattr("glmmcov.likelihood.integrals.importance_sampling.CACHED_WEIGHTS", 10**5)
    monkeypatch.setattr("glmmcov.likelihood.integrals.proposal._CACHED", 10**5)
    monkeypatch.setattr("glmmcov.likelihood.integrals.proposal._BATCH", 10**4)
    fit, peaks = cbpp_fit, []
    for points in (2**15, 2**17):
        tracemalloc.start()
        fit.exact_loglik(points)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0] < 100e6


def test_few_points_from_the_prior_are_a_warning():
    with pytest.warns(gc.ConvergenceWarning) as caught:
        data = cells(np.eye(4), 6, 30, level=1)
        gc.glmer("y ~ x + (1 | a:g, cov=identity)", data, "poisson", engine="qmc", adaptive=False, points=512)
    assert any("collapsed" in str(warning.message) for warning in caught)


def test_collapsed_weights_are_an_error():
    data = cells(np.eye(4), 6, 100, level=2)
    with pytest.raises(gc.FitError, match="collapsed"):
        gc.glmer("y ~ x + (1 | a:g, cov=ar1)", data, "poisson", engine="qmc", adaptive=False, points=1024)


@both_engines
def test_a_block_that_is_too_large_is_refused(engine):
    model = gc.GLMM("y ~ x + (1 | g) + (1 | h)", simulate(n=1500, groups=300), "binomial", weights="w")
    with pytest.raises(gc.ModelError, match=r"block has 30\d effects.*Engines that can: 'laplace'"):
        model.fit(engine)
    with pytest.raises(gc.ModelError, match="cannot be found by sampling"):
        model.fit().exact_loglik()


@both_engines
def test_a_variance_of_zero_is_reached(engine):
    data = pd.DataFrame({"y": [0, 1, 1, 0, 1] * 12, "g": np.repeat(range(12), 5)})
    fit = gc.glmer("y ~ 1 + (1 | g)", data, "binomial", engine=engine)
    assert fit.singular
    assert fit.fixef["Intercept"] == pytest.approx(special.logit(0.6), abs=1e-3)


@both_engines
def test_a_search_that_is_cut_short_says_so(engine):
    with pytest.warns(gc.ConvergenceWarning, match="max_iterations"):
        gc.glmer("I(y > 0.5) ~ x + (1 | g)", simulate(groups=150, sd=1.5), "binomial", engine=engine, max_iterations=0)


def test_a_given_matrix_is_the_covariance_of_t_effects(cbpp_fit):
    fit = cbpp_fit.update(". ~ period + (1 | herd, dist=t(3))")
    assert fit.test_D(fit.D, method="lrt").statistic < 0.05


def test_any_engines_estimates_are_scored(cbpp_fit, sleep_fit):
    exact = cbpp_fit.refit(engine="agq")
    assert exact.exact_loglik().value == pytest.approx(exact.loglik, abs=2e-3)
    assert cbpp_fit.refit(engine="pql").exact_loglik().value < exact.loglik - 0.01
    likelihood = sleep_fit.refit(reml=False)
    assert (likelihood.exact_loglik().value, likelihood.exact_loglik().se) == (pytest.approx(likelihood.loglik), 0)


@pytest.mark.parametrize("dist", ["t(5)", "mixture(0.25)"])
def test_simulations_and_marginal_predictions_follow_the_distribution(dist, skewed):
    fit = gc.glmer(f"y ~ x + (1 | a:g, cov=identity, dist={dist})", skewed, "binomial", tolerance=0.1)
    rng, term = np.random.default_rng(0), fit._estimates.terms[0]
    effects = np.vstack([term.draw(rng) for _ in range(5000)])
    assert_allclose(np.cov(effects.T), fit.D, atol=0.05 * fit.D.iloc[0, 0])
    eta = fit.predict(skewed[:3], effects="zero", scale="link").to_numpy()
    assert_allclose(fit.predict(skewed[:3], effects="marginal"), special.expit(eta + effects[:, :1]).mean(0), atol=3e-3)
    assert fit.simulate(400, seed=1).to_numpy().mean() == pytest.approx(
        fit.predict(effects="marginal").mean(), abs=0.01
    )
    assert (fit.engine, dist in str(fit)) == ("qmc", True)
    assert np.isfinite(fit.confint()).all(axis=None)
    assert gc.anova(fit.update(". ~ . - x"), fit) is not None


@pytest.mark.parametrize(
    ("term", "options", "words"),
    [
        ("(1 | g, dist=t(2))", {}, "above 2"),
        ("(1 | g, dist=mixture(1))", {}, "between 0 and 1"),
        ("(1 | g, dist=t)", {}, r"t\(7\)"),
        ("(1 | g, dist=mixtur(0.5))", {}, "Did you mean 'mixture'"),
        ("(1 | g, dist=t(5))", {"engine": "laplace"}, "normal effects.*'qmc', 'mcem'"),
        ("(1 | g)", {"engine": "qmc", "points": 3}, "at least 64"),
        ("(1 | g)", {"engine": "qmc", "sequence": "halton"}, "sobol"),
        ("(1 | g)", {"engine": "mcem", "seed": "x"}, "seed="),
        ("(1 | g)", {"engine": "mcem", "tolerance": 0}, "positive"),
    ],
)
def test_bad_input(term, options, words):
    with pytest.raises(gc.GlmmcovError, match=words):
        gc.glmer(f"y ~ x + {term}", simulate("poisson", "log"), "poisson", **options)
