"""Fits with sampling_variance=, against metafor and against closed forms."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from real_data import HERE
from scipy import sparse, stats

import glmmcov as gc

R = json.loads((HERE / "reference" / "residual_values.json").read_text())
TRIALS = pd.DataFrame(R["data"]["trials"])
PAIRS = pd.DataFrame(R["data"]["pairs"])
V = np.array(R["V"])
RANDOM = "yi ~ 1 + (1 | study)"
BOTH = "yi ~ 0 + outcome + (1 | outcome:study, cov=unstructured)"
#: The formula, the data, the sampling variances and the clusters, by the name of metafor's fit.
MODELS = {
    "common": ("yi ~ 1", TRIALS, "vi", "study"),
    "random": (RANDOM, TRIALS, "vi", "study"),
    "ml": (RANDOM, TRIALS, TRIALS["vi"].to_numpy(), "study"),
    "moderated": ("yi ~ dose + (1 | study)", TRIALS, "vi", "study"),
    "levels": ("yi ~ 1 + (1 | lab/study)", TRIALS, "vi", "lab"),
    "common_pairs": ("yi ~ 0 + outcome", PAIRS, V, "study"),
    "pairs": (BOTH, PAIRS, V, "study"),
}
both_forms = pytest.mark.parametrize("name", ["random", "pairs"])


def fitted(name, **options):
    formula, data, variances, _ = MODELS[name]
    return gc.lmer(formula, data, sampling_variance=variances, reml=name not in ("ml", "common"), **options)


@pytest.mark.parametrize("name", MODELS)
def test_fits_equal_metafors(name):
    fit = fitted(name)
    theirs = R["metafor"][name]
    assert fit.loglik == pytest.approx(theirs["loglik"], abs=1e-7)
    for ours, column in {"estimate": "beta", "se": "se", "lower": "lower", "upper": "upper", "pvalue": "p"}.items():
        assert_allclose(fit.tidy()[ours], theirs[column], atol=1e-5)
    assert "sigma" not in fit.parameters
    assert fit.n_parameters == len(fit.parameters)

    found = fit.heterogeneity()
    assert_allclose([found.Q, found.pvalue], [theirs["Q"], theirs["Q_p"]], atol=1e-7)
    if theirs.get("I2"):
        assert_allclose([100 * found.I2, found.H2], [theirs["I2"], theirs["H2"]], rtol=1e-6)
    if name in ("random", "levels", "pairs"):
        assert_allclose(found.pooled["new_lower"], theirs["new_lower"], atol=1e-4)
        assert_allclose(found.pooled["new_upper"], theirs["new_upper"], atol=1e-4)
    assert "Cochran's Q" in str(fit)

    cluster = MODELS[name][3]
    count = MODELS[name][1][cluster].nunique()
    assert_allclose(fit.robust_se(cluster) * np.sqrt((count - 1) / count), theirs["robust"], rtol=1e-4)


def test_a_prediction_interval_has_sampling_error_only_if_the_rows_do():
    fit = fitted("moderated")
    theirs = R["metafor"]["moderated"]
    new = pd.DataFrame({"dose": [0, 3], "study": [98, 99]})
    for options in ({"effects": "marginal"}, {"new_levels": "population"}):
        true = fit.predict(new, interval="prediction", **options)
        assert_allclose(true[["lower", "upper"]].T, [theirs["new_lower"], theirs["new_upper"]], atol=1e-6)
        seen = fit.predict(new.assign(vi=0.3), interval="prediction", **options)
        variances = [((table["upper"] - table["estimate"]) / stats.norm.ppf(0.975)) ** 2 for table in (seen, true)]
        assert_allclose(variances[0] - variances[1], 0.3)


def test_profiles_and_tests_on_d_equal_metafors():
    ends = fitted("random").confint("random", method="profile")
    assert_allclose(ends[["lower", "upper"]].to_numpy()[0], R["profiles"]["random"], atol=1e-3)
    fit = fitted("pairs")
    names = [fit.parameters.index[k] for k in (2, 0, 4)]
    ends = fit.confint(names, method="profile")
    assert list(ends.index) == names
    assert_allclose(ends.iloc[[0, 2]], [R["profiles"]["pairs"], R["profiles"]["pairs_rho"]], atol=1e-3)
    assert fit.test_D("diagonal").pvalue == pytest.approx(R["independence"], rel=1e-4)
    assert fitted("random").test_D("zero").pvalue < 0.001


def test_a_nearly_diagonal_matrix_gives_the_fit_of_its_diagonal():
    faint = np.diag(PAIRS["vi"]) + 1e-9 * V
    by_column, by_matrix = (gc.lmer(BOTH, PAIRS, sampling_variance=given) for given in ("vi", faint))
    assert by_matrix.loglik == pytest.approx(by_column.loglik, abs=1e-6)
    for df in ("satterthwaite", "kenward_roger"):
        assert_allclose(by_matrix.tidy(df=df), by_column.tidy(df=df), rtol=1e-3)
        assert by_column.tidy(df=df)["df"].between(10, 15).all()
    assert_allclose(by_matrix.tidy("random")["se"], by_column.tidy("random")["se"], rtol=1e-3)
    assert_allclose(by_matrix.ranef_se["outcome:study"], by_column.ranef_se["outcome:study"], rtol=1e-4)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e5])
@pytest.mark.parametrize("count", [12, 400])
def test_the_variance_is_the_highest_on_a_grid(count, unit, reml):
    rng = np.random.default_rng(count)
    variances = np.exp(rng.normal(0, 1.5, count))
    y = rng.normal(0, np.sqrt(0.5 + variances))
    data = pd.DataFrame({"study": range(count), "yi": unit * y, "vi": unit**2 * variances})
    fit = gc.lmer(RANDOM, data, sampling_variance="vi", reml=reml)

    def loglik(between):
        weights = 1 / (between + data["vi"].to_numpy())
        value = stats.norm.logpdf(data["yi"], np.average(data["yi"], weights=weights), weights**-0.5).sum()
        return value - reml * np.log(weights.sum() / (2 * np.pi)) / 2

    between = fit.D.iloc[0, 0]
    assert fit.loglik == pytest.approx(loglik(between))
    assert fit.loglik >= max(map(loglik, unit**2 * np.linspace(0, 3, 60))) - 1e-9
    assert fit.se.iloc[0] == pytest.approx((1 / (between + data["vi"])).sum() ** -0.5)


@both_forms
def test_estimates_that_agree_have_no_heterogeneity(name):
    formula, data, variances, _ = MODELS[name]
    fit = gc.lmer(formula, data.assign(yi=data["yi"] / 20), sampling_variance=variances)
    assert fit.converged
    assert not fit.D.to_numpy().any()
    assert fit.heterogeneity().I2 == 0


def test_every_form_of_a_matrix_follows_the_rows():
    data = PAIRS.assign(yi=PAIRS["yi"].mask(PAIRS.index.isin([3, 8, 9])))
    kept = data["yi"].notna().to_numpy()
    expected = gc.lmer(BOTH, data[kept], sampling_variance=V[np.ix_(kept, kept)]).loglik
    with_gaps = np.where(np.outer(kept, kept), V, np.nan)
    blocks = [V[k : k + 2, k : k + 2] for k in range(0, len(V), 2)]
    backwards = pd.DataFrame(V).iloc[::-1]
    for matrix in (V, V.tolist(), with_gaps, sparse.csc_matrix(V), sparse.coo_array(V), blocks, backwards):
        assert gc.lmer(BOTH, data, sampling_variance=matrix).loglik == pytest.approx(expected)
    assert gc.lmer(BOTH, PAIRS, sampling_variance=with_gaps).loglik == pytest.approx(expected)
    shuffled = data.sample(frac=1, random_state=0)
    assert gc.lmer(BOTH, shuffled, sampling_variance=pd.DataFrame(V)).loglik == pytest.approx(expected)


@both_forms
def test_refits_carry_the_variances(name):
    formula, data, variances, _ = MODELS[name]
    fit = fitted(name)
    matrix = np.diag(data["vi"]) if name == "random" else V
    model = gc.GLMM(formula, data, sampling_variance=variances)
    assert fit.update(". ~ .").loglik == pytest.approx(fit.loglik)
    assert fit.update(family="gaussian").loglik == pytest.approx(fit.loglik)
    assert fit.refit(data["yi"] + 1).loglik == pytest.approx(fit.loglik)
    assert model.compare(cov=["unstructured"]).table["loglik"].iloc[0] == pytest.approx(fit.loglik)
    assert_allclose(model.compare(["laplace"]).fits["laplace"].fixef, fit.fixef)
    assert "sigma" in fit.update("yi ~ 1", sampling_variance=None).parameters

    draws = fit.simulate(4000, effects="conditional", seed=0)
    sd = np.sqrt(np.diag(matrix))
    assert_allclose(np.cov(draws) / np.outer(sd, sd), matrix / np.outer(sd, sd), atol=0.12)
    refits = fit.bootstrap(8, lambda refit: refit.heterogeneity().Q, seed=0, n_jobs=1).samples
    assert_allclose(refits.mean(), fit.heterogeneity().Q, rtol=0.6)


def test_the_jackknife_cuts_the_matrix():
    fit = fitted("pairs")
    others = [(PAIRS["study"] != study).to_numpy() for study in range(1, 16)]
    betas = np.array([fit.update(data=PAIRS[rows], sampling_variance=V[np.ix_(rows, rows)]).fixef for rows in others])
    assert_allclose(fit.tidy(method="jackknife")["se"], np.sqrt(14 * betas.var(axis=0)), rtol=0.02)
    with pytest.raises(gc.ModelError, match="pass sampling_variance= with the new data"):
        fit.update(data=PAIRS[others[0]])


@both_forms
def test_a_saved_fit_is_the_same(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "fit")
    loaded = gc.load(tmp_path / "fit")
    assert str(loaded) == str(fit)
    assert_allclose(loaded.tidy("random")["se"], fit.tidy("random")["se"])
    new = MODELS[name][1].drop(columns="vi").head(2)
    assert_allclose(*(one.predict(new, effects="marginal", interval="prediction") for one in (fit, loaded)))


def test_fits_under_other_matrices_are_not_compared():
    fit = fitted("pairs")
    for smaller in (fitted("common_pairs"), fit.update(". ~ . - outcome + 1")):
        assert gc.anova(smaller, fit).iloc[1].notna().all()
    with pytest.raises(gc.GlmmcovError, match="sampling_variance"):
        gc.anova(fitted("common_pairs"), fit.update(sampling_variance=np.diag(np.diag(V))))


def test_a_block_diagonal_matrix_is_never_made_dense():
    rng = np.random.default_rng(0)
    count = 10_000
    data = pd.DataFrame({"study": np.repeat(range(count), 2), "outcome": ["a", "b"] * count})
    block = np.array([[1.0, 0.6], [0.6, 1.0]])
    data["yi"] = rng.multivariate_normal([0, 0], block + 0.5 * np.eye(2), count, method="cholesky").ravel()
    tracemalloc.start()
    try:
        fit = gc.lmer(BOTH, data, sampling_variance=sparse.kron(sparse.identity(count), block))
        fit.heterogeneity()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < len(data) ** 2 / 2  # a dense matrix of booleans would take twice that
    assert_allclose(fit.D, 0.5 * np.eye(2), atol=0.1)


def changed(row, column, value, mirrored=True):
    matrix = V.copy()
    matrix[row, column] = value
    return np.triu(matrix) + np.triu(matrix, 1).T if mirrored else matrix


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sampling_variance": -PAIRS["vi"]}, "negative in"),
        ({"sampling_variance": changed(4, 4, -1)}, "negative in.*4"),
        ({"sampling_variance": changed(4, 4, 0)}, "zero in.*4"),
        ({"sampling_variance": V[1:, 1:]}, r"30 rows.*\(29, 29\)"),
        ({"sampling_variance": sparse.csr_array(V[1:])}, r"30 rows.*\(29, 30\)"),
        ({"sampling_variance": np.ones(29)}, "each of the 30 rows"),
        ({"sampling_variance": changed(4, 5, 0.001, mirrored=False)}, "not symmetric in.*4.*5"),
        ({"sampling_variance": changed(4, 5, 9)}, "not positive definite in.*4.*5"),
        ({"sampling_variance": changed(4, 5, np.nan)}, "missing or infinite covariance"),
        ({"sampling_variance": np.full((30, 30), "a")}, "matrix of numbers"),
        ({"sampling_variance": pd.DataFrame(V, index=range(100, 130))}, "index is not the data's"),
        ({"sampling_variance": "outcome"}, "must hold numbers"),
        ({"sampling_variance": "vi", "weights": "vi"}, "does not go with 'weights='"),
        ({"sampling_variance": "vi", "residual": "cs(1 | study)"}, "does not go with 'residual='"),
        ({"sampling_variance": "vi", "family": "gamma"}, "Gaussian family"),
        ({"sampling_variance": V, "engine": "pql"}, "independent residuals"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(gc.GlmmcovError, match=words):
        gc.glmer(BOTH, PAIRS, **{"family": "gaussian"} | options)


def test_the_forest_plot_shows_each_interval_and_the_pooled_ones():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit = fitted("pairs")
    ax = fit.plot("forest")
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert [*labels[:2], *labels[-2:]] == ["1: a", "1: b", "Pooled: a", "Pooled: b"]
    studies, _, new = ax.collections
    assert_allclose(np.ptp(np.array(studies.get_segments())[..., 0], axis=1), 3.92 * np.sqrt(PAIRS["vi"]), rtol=1e-4)
    assert_allclose(np.array(new.get_segments())[..., 0], fit.heterogeneity().pooled[["new_lower", "new_upper"]])
    pyplot.close(ax.figure)
    with pytest.raises(gc.ModelError, match="no sampling_variance="):
        gc.lmer("yi ~ 1", PAIRS).plot("forest")
