"""The one list of uses of a fit. A new method, or a new option of one, is one more entry in `USES`."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from combinations.kinds import saved_and_loaded
from matplotlib.figure import Figure

import glmmcov as gc


@dataclass(frozen=True)
class Use:
    """Something to do with a fit.

    `run` takes a `Case`. `needs` names the `NEEDS` without which it means nothing. `numbers` picks from the result
    what two spellings of a model must share, and is None for a result that is random or only text. A `slow` use refits
    the model several times.
    """

    name: str
    run: Callable
    needs: tuple = ()
    numbers: Callable | None = None
    slow: bool = False


def whole(result):
    return result


def in_order(*columns):
    """Return a function that sorts some columns of a table, which frees them of the labels' order."""
    return lambda table: np.sort(table[list(columns)].to_numpy(float), axis=0)


def covariance_rows(table):
    return in_order("estimate", "se")(table.filter(regex=r"^(sd|cor|rho)\(", axis=0))


def all_effects(tables):
    return np.sort([value for table in tables.values() for value in np.ravel(table)])


def statistic_of(check):
    return lambda statistics: statistics.get(check, np.nan)


def statistic_and_freedom(table):
    """Return a test's numbers. Beyond 100,000 degrees of freedom F is χ² to four figures, so those count as equal."""
    statistic, df, denominator = table.iloc[0, :3]
    return statistic, df, min(denominator, 1e5)


def summaries(case):
    summary = case.fit.summary()
    return summary.to_text(), summary.to_html(), summary.to_markdown(), summary.to_latex()


@lru_cache(1)  # three uses in a row read it
def checks(case):
    return case.fit.check()


def check_statistics(case):
    return checks(case).table["statistic"]


def row_of(column):
    """Return a function that picks a column's row of a table, which in a multinomial is the first outcome's."""
    return lambda table: table.loc[next(name for name in table.index if name.split(":")[-1] == column)]


def interval(method, **options):
    return lambda case: case.fit.confint(case.named("f[T.q]"), method=method, **options)


def prediction(effects):
    return lambda case: case.fit.predict(case.rows, effects, se=True)


def residuals(kind):
    return lambda case: case.fit.residuals(kind, seed=1)


def means(**options):
    return lambda case: case.fit.emmeans("f", at=case.at, **options).table


def likelihood_ratio_on_D(case):
    replications = 2 if "=" in case.fit.formula else None  # a structure's null may need the bootstrap
    return case.fit.test_D("zero", case.term, "lrt", replications=replications, **QUIETLY).pvalue


def against_smaller_model(case):
    table = gc.anova(case.fit.update(". ~ . - f"), case.fit)
    return table.iloc[1].drop("Differs by", errors="ignore")


def on_fewer_rows(case):
    fewer = case.data.iloc[30:]
    return case.fit.update(". ~ . + o", fewer, **case.kind.over_rows(fewer)).fixef


def after_loading(case):
    loaded = saved_and_loaded(case.fit)
    return str(loaded), loaded.predict(case.rows, se=True)


def drawn(case, *arguments):
    figure = Figure()
    case.fit.plot(*arguments, ax=figure.subplots())
    figure.draw_without_rendering()


def cohort_sizes(case):
    return "n" if case.fit.family.has_trials else None


def expected_loss(**options):
    return lambda case: (
        case.fit.portfolio(
            case.book, count=cohort_sizes(case), draws=500, seed=1, **case.event, **options
        ).expected_loss
    )


def shocked_loss(case):
    effects = case.fit.ranef
    key = next((key for key in effects if "year" in key), None)
    if key is None:
        return expected_loss(shock={"year": 1})(case)
    label = str(effects[key].columns[0])
    name = key if label == "Intercept" else label.removesuffix(":Intercept")
    return expected_loss(shock={name if len(effects) == 1 else f"{key}: {name}": 1})(case)


def fan_of_book(case):
    risk = case.fit.portfolio(case.book, periods=2, draws=200, seed=1, **case.event)
    return risk.plot_fan(Figure().subplots()).lines[0].get_ydata()[-2:]


def backtest(**options):
    def run(case):
        test = case.fit.backtest(2013, time="year", draws=200, **case.event, **options)
        return test.table, test.crps, str(test)

    return run


def forecast(case, periods=2, **options):
    return case.fit.forecast(
        case.book, periods, count=cohort_sizes(case), draws=200, periods_per_year=1, **case.event, **options
    )


QUIETLY = {"seed": 1, "progress": False}
ON_D = ("effects", "free links")
CREDIT = ("defaults",)

USES = [
    # Estimates
    Use("summary", summaries),
    Use("loglik", lambda case: case.fit.loglik, numbers=whole),
    Use("bic", lambda case: (case.fit.bic, case.fit.aic), numbers=whole),
    Use("tidy", lambda case: case.fit.tidy(), numbers=lambda table: row_of("x")(table).iloc[2:4]),
    Use("tidy random", lambda case: case.fit.tidy("random"), numbers=covariance_rows),
    Use("ranef", lambda case: (case.fit.ranef, case.fit.coef)),
    Use("ranef_se", lambda case: case.fit.ranef_se, numbers=all_effects),
    Use("icc", lambda case: case.fit.icc(), ("effects", "one scale"), whole),
    Use("r2", lambda case: case.fit.r2(), ("one scale",), whole),
    Use("exact_loglik", lambda case: case.fit.exact_loglik(256).value, ("rows",)),
    Use("smooths", lambda case: case.fit.smooths, ("smooths",), in_order("edf", "statistic")),
    Use("curves", lambda case: case.fit.curves(), ("smooths",), lambda table: table.filter(like="s(v)", axis=0)),
    # Intervals and tests of the coefficients
    Use("ci wald", lambda case: case.fit.confint()),
    Use("ci small_sample", lambda case: case.fit.confint(method="small_sample"), numbers=row_of("z")),
    Use("ci profile", interval("profile", progress=False), ("rows", "likelihood"), slow=True),
    Use("ci jackknife", interval("jackknife", progress=False), ("rows", "clusters"), slow=True),
    Use("ci bootstrap", interval("bootstrap", replications=2, **QUIETLY), ("rows",), slow=True),
    Use("kenward_roger", means(df="kenward_roger"), ("linearity",), in_order("se", "df")),
    Use(
        "robust_se",
        lambda case: case.fit.robust_se(None if case.term else "firm"),
        ("rows", "clusters"),
        row_of("z"),
    ),
    Use("wald_terms", lambda case: case.fit.wald_terms(type=3).loc[["f"]], numbers=statistic_and_freedom),
    Use("anova", against_smaller_model, ("rows", "likelihood"), slow=True),
    # Marginal means
    Use("emmeans", means(), numbers=in_order("estimate", "se")),
    Use("emmeans marginal", means(effects="marginal"), numbers=in_order("estimate", "se")),
    Use("emmeans pairs", lambda case: case.fit.emmeans("f").pairs().table),
    Use("emtrends", lambda case: case.fit.emtrends("f", "x").table),
    # Tests on D, and checks
    Use("test_D zero", lambda case: case.fit.test_D("zero", case.term).pvalue, (*ON_D, "regular null"), whole),
    Use(
        "test_D diagonal", lambda case: case.fit.test_D("diagonal", case.term).statistic, (*ON_D, "correlations"), whole
    ),
    Use("test_D lrt", likelihood_ratio_on_D, (*ON_D, "rows"), slow=True),
    Use("check", lambda case: str(checks(case))),
    Use("check persistence", check_statistics, numbers=statistic_of("persistence")),
    Use("check overdispersion", check_statistics, numbers=statistic_of("overdispersion")),
    Use("overdispersion", lambda case: case.fit.overdispersion().statistic, ("rows", "counts"), whole),
    # Predictions
    Use("predict conditional", prediction("conditional"), numbers=whole),
    Use("predict expected", prediction("expected"), numbers=whole),
    Use("predict zero", prediction("zero"), numbers=whole),
    Use("predict marginal", prediction("marginal"), numbers=whole),
    Use("predict interval", lambda case: case.fit.predict(case.rows, interval="prediction")),
    Use(
        "predict new period",
        lambda case: case.fit.predict(case.next_year, "expected", interval="prediction"),
        numbers=whole,
    ),
    Use("simulate", lambda case: case.fit.simulate(2, seed=1), ("rows",)),
    Use("simulate expected", lambda case: case.fit.simulate(2, effects="expected", seed=1, newdata=case.rows)),
    Use("residuals response", residuals("response"), ("rows",)),
    Use("residuals pearson", residuals("pearson"), ("rows",), lambda found: np.sort(found, axis=None)),
    Use("residuals deviance", residuals("deviance"), ("rows",)),
    Use("residuals quantile", residuals("quantile"), ("rows",)),
    Use("residuals normalised", residuals("normalised"), ("rows", "linearity")),
    # Other fits
    Use("refit", lambda case: case.fit.refit(case.fit.simulate(1, seed=2)["sim_1"]).fixef, ("rows",), slow=True),
    Use("update", on_fewer_rows, ("code",), slow=True),
    Use("study", lambda case: str(case.fit.study(replications=2, **QUIETLY)), ("rows",), slow=True),
    Use("compare", lambda case: str(case.kind.model(case.data).compare(["laplace", "pql"])), slow=True),
    # Files and figures
    Use("save", after_loading),
    Use("pickle", lambda case: pickle.loads(pickle.dumps(case.fit)).predict(case.rows)),
    Use("plot effects", lambda case: drawn(case, "caterpillar", case.term), ("effects",)),
    Use("plot smooths", lambda case: drawn(case, "smooths"), ("smooths",)),
    Use("plot residuals", lambda case: drawn(case, "residuals"), ("rows",)),
    # Credit risk
    Use("portfolio", expected_loss(), ("events",)),
    Use("portfolio uncertainty", expected_loss(uncertainty=True), ("events",)),
    Use("portfolio frye_jacobs", expected_loss(lgd=gc.frye_jacobs(0.45)), CREDIT),
    Use("provision", lambda case: forecast(case).provision([1, 2, 3]), CREDIT),
    Use("forecast", lambda case: forecast(case).table, ("events",)),
    # Beyond one period, a serial forecast is by simulation.
    Use("forecast cumulative", lambda case: forecast(case, 1).cumulative, ("events",), whole),
    Use("forecast scenario", lambda case: forecast(case, scenarios={"z": 1.0}).table, ("events",)),
    Use("forecast robust", lambda case: forecast(case, uncertainty="robust").table, ("events",), slow=True),
    Use("portfolio shock", shocked_loss, ("events", "new periods")),
    Use("portfolio fan", fan_of_book, ("events",)),
    Use("backtest", backtest(), ("sums", "rows"), slow=True),
    Use("backtest horizon", backtest(horizon=2, uncertainty=False), ("sums", "rows"), slow=True),
    Use(
        "asset_correlation",
        lambda case: case.fit.asset_correlation().table,
        (*CREDIT, "effects", "one scale"),
        in_order("estimate", "se"),
    ),
]

USE_NAMED = {use.name: use for use in USES}
