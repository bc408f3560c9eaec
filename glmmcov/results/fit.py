"""A fitted model."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmmcov._caller import caller_scope
from glmmcov.design import Design, build_design
from glmmcov.engines import Engine, Estimates
from glmmcov.engines.registry import EngineLike, resolve_engine, resolve_engines, run
from glmmcov.errors import ModelError, require_choice, warn
from glmmcov.families import Family, resolve_family
from glmmcov.families.base import relinked
from glmmcov.formula import update_formula
from glmmcov.inference import parameters as quantities
from glmmcov.inference.hypotheses import coefficient_table
from glmmcov.inference.jackknife import jackknife_covariance
from glmmcov.inference.parallel import Seed, require_level
from glmmcov.inference.profile import profile_intervals
from glmmcov.inference.simulate import with_response
from glmmcov.inference.true_parameters import with_parameters
from glmmcov.inference.variance_components import variance_table
from glmmcov.results import saving
from glmmcov.results.bootstrap import Bootstrap, bootstrap
from glmmcov.results.diagnostics import doubts
from glmmcov.results.network import Network, network
from glmmcov.results.plotting import Plotting
from glmmcov.results.report import Reported, Summary
from glmmcov.results.study import Study, study
from glmmcov.results.summary import summarise
from glmmcov.results.testing import Testing


class Fit(Plotting, Testing, Reported):
    """A fitted model, made by `glmer`, `lmer` or `GLMM.fit`. It never changes.

    Stored values are attributes, and work with arguments is a method. It shows as its summary.
    """

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A fit cannot be changed, so {name!r} cannot be set. Use update() or refit().")

    def summary(self) -> Summary:
        """Return the summary, which shows as text in a terminal and as HTML in Jupyter."""
        if self._remembered:
            return self._remembered.summary
        criteria = {"AIC": self.aic, "BIC": self.bic, "logLik": self.loglik}
        criteria["REML criterion" if self.reml and self.loglik_method == "exact" else "-2 logLik"] = -2 * self.loglik
        catalogue = quantities.catalogue(self._design, self._estimates) if self._has_covariance_model else []
        wanted = [parameter for parameter in catalogue if parameter.kind in ("structure", "separation", "serial")]
        further = variance_table(self._scaled_design, self._estimates, wanted, 0.95) if wanted else None
        return summarise(
            self._design, self._estimates, self.engine, self.tidy(), criteria, self._independence_tests, further
        )

    @property
    def _has_covariance_model(self) -> bool:
        return bool(self.separation or self.rho) or any(term.structure.coefficients for term in self._design.terms)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file that `glmmcov.load` reads. It holds no training rows, and replaces any file there."""
        known = self._remembered or saving.SavedReports(self.summary(), self._usual_tests())
        saving.save(path, self._scaled_design, self._estimates, self.engine, known)

    def network(self, term: str | None = None, *, step: int | None = None) -> Network:
        """Return the network of dependence between a term's groups.

        Parameters
        ----------
        term : str, optional
            A key of `varcorr`. By default the term with `cov=sparse`, or the one that `D` refers to.
        step : int, optional
            A row of `path`, for the network at that penalty.
        """
        return network(self._design, self._estimates, term, step)

    def confint(
        self,
        parameters: str | Sequence[str] | None = None,
        level: float = 0.95,
        method: str = "wald",
        *,
        replications: int = 500,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Return confidence intervals, in the columns "lower" and "upper".

        Parameters
        ----------
        parameters : str or list of str, optional
            Names from `tidy()` or `tidy("random")`, or "fixed" or "random" for all of those.
            By default, every parameter.
        level : float
        method : {"wald", "profile", "bootstrap", "jackknife"}
            Wald's is quick, and missing for an estimate on the boundary. The profile is of the
            likelihood, also after REML, as in lme4. The bootstrap is parametric, by percentiles.
            The jackknife leaves out one replicate at a time, and is for the fixed effects only.
        replications, seed
            For the bootstrap.
        n_jobs, progress
            The number of processes, and whether to show a bar, for the profile and the bootstrap.
        """
        require_choice("method", method, ("wald", "profile", "bootstrap", "jackknife"))
        require_level(level)
        if method == "profile":
            self._require_maximum("A profile", "method='bootstrap'", smooth=True)
        parameters = (
            "fixed" if parameters is None and (method == "jackknife" or self._estimates.network) else parameters
        )
        wanted = quantities.select(quantities.catalogue(self._design, self._estimates), parameters)
        names = [parameter.name for parameter in wanted]
        if any(parameter.kind != "fixed" for parameter in wanted):
            self._require_no_penalty("An interval for D")
        if method in ("jackknife", "bootstrap"):
            self._warn_of_separation(f"the {method}'s intervals")
        if method == "jackknife":
            if any(parameter.kind != "fixed" for parameter in wanted):
                raise ModelError("The jackknife is for the fixed effects. For D use method='bootstrap'.")
            vcov, freedom = jackknife_covariance(self._design, self._estimates, self._engine)
            table = coefficient_table(self._names, self._estimates.beta, vcov, np.full(len(vcov), freedom), level)
            return table.loc[names, ["lower", "upper"]].rename_axis(None)
        if method == "bootstrap":
            statistic = partial(_parameter_values, wanted)
            samples = bootstrap(
                self._design, self._estimates, self._engine, statistic, replications, seed, n_jobs, progress
            )
            return samples.confint(level)
        fit = self.refit(reml=False) if method == "profile" and self.reml else self
        parts = dict.fromkeys("fixed" if parameter.kind == "fixed" else "random" for parameter in wanted)
        tables = {part: fit.tidy(part, level=level)[["se", "lower", "upper"]] for part in parts}
        rows = [tables["fixed" if p.kind == "fixed" else "random"].loc[p.name].to_numpy() for p in wanted]
        wald = pd.DataFrame(rows, names, ["se", "lower", "upper"], dtype=float)
        if method == "wald":
            return wald[["lower", "upper"]]
        if not fit.converged:
            raise ModelError("A profile starts from the maximum, and this fit did not converge.")
        return profile_intervals(fit._design, fit._estimates, wanted, list(wald["se"]), level, n_jobs, progress)

    def bootstrap(
        self,
        replications: int = 500,
        statistic: Callable[["Fit"], Any] | None = None,
        *,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Bootstrap:
        """Simulate new effects and responses, and refit each.

        Parameters
        ----------
        replications : int
        statistic : callable, optional
            Takes a fit and returns a number, array, Series or DataFrame. By default, every parameter.
        seed : int or Generator, optional
            With the same seed, the result is the same for any `n_jobs`.
        n_jobs : int, optional
            The number of processes, as in joblib.
        progress : bool
            Whether to show a bar.
        """
        measure = partial(_parameter_values, quantities.catalogue(self._design, self._estimates))
        if statistic is not None:
            measure = partial(_of_fit, statistic, self._engine)
        self._warn_of_separation("the bootstrap's errors and intervals")
        return bootstrap(self._design, self._estimates, self._engine, measure, replications, seed, n_jobs, progress)

    def study(
        self,
        engines: Any = None,
        replications: int = 200,
        *,
        fixef: Any = None,
        D: Any = None,
        family: Family | None = None,
        intervals: str = "wald",
        level: float = 0.95,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Study:
        """Find out whether engines are safe on this design, by simulating responses and refitting each.

        Parameters
        ----------
        engines : list or dict, optional
            As for `GLMM.compare`. By default, every engine that suits the model.
        replications : int
        fixef : dict, Series or array, optional
            The true fixed effects, where they are not to be this fit's.
        D : matrix or dict, optional
            The true covariance of the term that `fit.D` refers to, or of any terms by their keys.
        family : Family, optional
            This fit's family with another true parameter, such as `NegativeBinomial(theta=2)`.
        intervals : {"wald", "jackknife"}
            The intervals whose coverage is measured.
        level : float
        seed, n_jobs, progress
            As for `bootstrap`.
        """
        require_choice("kind of intervals", intervals, ("wald", "jackknife"))
        require_level(level)
        self._design.require_rows("A study")
        truth = with_parameters(self._design, self._estimates, fixef, D, family)
        chosen, make = resolve_engines(engines, self._design), partial(_fixed_intervals, intervals, level)
        return study(
            self._design, truth, chosen, make, f"{level:.0%} {intervals}", replications, seed, n_jobs, progress
        )

    def refit(self, response: Any = None, engine: EngineLike | None = None, **options: Any) -> "Fit":
        """Fit the same design again, to another response or with another engine or options.

        Parameters
        ----------
        response : Series or array, optional
            A value for each row, in the form that `simulate` gives.
        engine : str or Engine, optional
            By default this fit's, with its options.
        **options
            For the engine.
        """
        design = self._design if response is None else with_response(self._design, response)
        return fit_design(design, resolve_engine(self._engine if engine is None else engine, options, design))

    def update(self, formula: str | None = None, data: Any = None, **changes: Any) -> "Fit":
        """Fit a changed model.

        Parameters
        ----------
        formula : str, optional
            A dot stands for what was there, as in ". ~ . - x + (1 | firm)".
        data : DataFrame, optional
        **changes
            `family`, `link`, `weights`, `offset`, `engine`, or the engine's options.
        """
        design, source = self._design, self._design.source
        if self._remembered:
            raise ModelError("update() would run a formula from a file. Read fit.formula, and pass it to glmer().")
        if data is None and design.response.replaced:
            raise ModelError("This fit's response came from refit() and is not in its data, so pass data= too.")
        given = {name: changes.pop(name, getattr(source, name)) for name in ("weights", "offset")}
        for name, value in given.items():
            if data is not None and value is getattr(source, name) and not isinstance(value, str | None):
                raise ModelError(
                    f"The model's {name}= was an array for the old rows, so pass {name}= with the new data."
                )
        link = changes.pop("link", None)
        family = resolve_family(changes.pop("family"), link) if "family" in changes else relinked(design.family, link)
        text = design.formula if formula is None else update_formula(design.formula, formula)
        scope = {**caller_scope(), **source.variables}
        design = build_design(text, source.frame if data is None else data, family, scope=scope, **given)
        own = self._engine if self._engine.non_normal or design.has_normal_effects else "auto"
        return fit_design(design, resolve_engine(changes.pop("engine", own), changes, design))


def load(path: str | os.PathLike[str], functions: Mapping[str, Any] | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote. No code in the file is run, beyond arithmetic and the known transforms.

    Parameters
    ----------
    path : str or path
    functions : dict, optional
        Your own functions, modules, structures or families that the fit uses, by name.

    Raises
    ------
    FileError
        If the file is damaged, has a newer format, or needs something that `functions` lacks.
    """
    return Fit(*saving.load(path, functions or {}))


def fit_design(design: Design, engine: Engine) -> Fit:
    """Run an engine, and warn of anything doubtful in its estimates."""
    estimates = run(engine, design)
    for message, category in doubts(estimates):
        warn(message, category)
    return Fit(design, estimates, engine)


def _parameter_values(wanted: Sequence[quantities.Parameter], design: Design, estimates: Estimates) -> pd.Series:
    return quantities.values(wanted, design, estimates)


def _of_fit(statistic: Callable[[Fit], Any], engine: Engine, design: Design, estimates: Estimates) -> Any:
    return statistic(Fit(design, estimates, engine))


def _fixed_intervals(method: str, level: float, design: Design, estimates: Estimates, engine: Engine) -> pd.DataFrame:
    fit = Fit(design, estimates, engine)
    return fit.tidy(level=level) if method == "wald" else fit.confint("fixed", level, method)
