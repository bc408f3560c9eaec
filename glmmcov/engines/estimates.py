"""The plain record that an engine returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, Matrix, dense
from glmmcov.dependence.base import DependenceAt
from glmmcov.dependence.independence import Independence
from glmmcov.dist import Distribution
from glmmcov.engines.between_variances import BetweenVariances
from glmmcov.families import Family
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.saved_sums import SavedSums
from glmmcov.likelihood.laplace.working_model import WorkingModel
from glmmcov.likelihood.residuals.effects import EffectErrors


@dataclass(frozen=True)
class Trace:
    """How a search ended.

    Attributes
    ----------
    iterations : int
        Steps taken in the parameters.
    passes : int
        Passes over the rows.
    seconds : float
        Time in the engine, without building the design.
    gradient : float
        The length of the final gradient in the metric of the information: the distance to the
        maximum, in standard errors.
    message : str
        Why the search stopped.
    points : int
        Under `qmc` and `mcem`, the points or draws for each independent block. Under the iterative solver, its probes.
    mc_error, loglik_se : float
        Their Monte Carlo errors: the largest of any estimate, in its standard errors, and the log-likelihood's.
    """

    iterations: int
    passes: int
    seconds: float
    gradient: float
    message: str
    points: int = 0
    mc_error: float = 0.0
    loglik_se: float = 0.0


@dataclass(frozen=True, eq=False)
class TermEstimates:
    """The estimates for one random term, in the user's units.

    Attributes
    ----------
    factor : ndarray
        Λ, with D = ΛΛ'.
    rank : int
        The rank of D.
    modes, mode_sd : ndarray
        The effects and their conditional standard deviations, as (replicates, effects). The iterative solver leaves
        the latter NaN, and `Fit.ranef_se` computes them.
    distribution : optional
        The term's `dist=`. D is then the effects' covariance, and `scale` the factor of their scale matrix.
    separation : float
        Of a mixture's components.
    chain : optional
        K at its estimate, under `serial=` or `across=`. `dependence` has it for every term.
    """

    factor: FloatArray
    rank: int
    modes: FloatArray
    mode_sd: FloatArray
    distribution: Distribution | None = None
    scale: FloatArray | None = None
    separation: float = 0.0
    chain: DependenceAt | None = None

    @classmethod
    def from_scale(
        cls,
        scale: FloatArray,
        rank: int,
        modes: FloatArray,
        mode_sd: FloatArray,
        distribution: Distribution | None,
        separation: float,
    ) -> "TermEstimates":
        """Return the estimates for a factor of the scale matrix, whose rank is given.

        Parameters
        ----------
        scale : ndarray
            F, where FF' is the matrix that the term's structure describes.
        rank, modes, mode_sd, distribution, separation
            As the attributes. The distribution is None for normal effects.

        Returns
        -------
        TermEstimates

        Examples
        --------
        >>> import numpy as np
        >>> import glmmcov as gc
        >>> modes = np.zeros((10, 1))
        >>> term = gc.engines.TermEstimates.from_scale(np.eye(1), 1, modes, modes + 1, gc.dist.t(4), 0.0)
        >>> term.covariance.round(6).tolist()
        [[2.0]]
        """
        if distribution is None:
            return cls(scale, rank, modes, mode_sd)
        factor = np.sqrt(distribution.inflation) * scale
        if distribution.shift_variance:
            factor = np.column_stack([factor, np.full(len(scale), separation * np.sqrt(distribution.shift_variance))])
            rank = min(rank + bool(separation), int(np.linalg.matrix_rank(factor)))
        return cls(factor, rank, modes, mode_sd, distribution, scale, separation)

    @property
    def dependence(self) -> DependenceAt:
        """K, the covariance between the replicates."""
        return self.chain or Independence(len(self.modes)).at()

    def with_dependence(self, dependence: DependenceAt) -> "TermEstimates":
        """Return the estimates under another K.

        Parameters
        ----------
        dependence
            The `dependence` of a term's estimates.

        Returns
        -------
        TermEstimates

        Examples
        --------
        >>> import numpy as np
        >>> import glmmcov as gc
        >>> term = gc.engines.TermEstimates(np.eye(2), 2, np.zeros((10, 2)), np.ones((10, 2)))
        >>> term.with_dependence(term.dependence).dependence.independent
        True
        """
        return replace(self, chain=None if dependence.independent else dependence)

    @property
    def scale_factor(self) -> FloatArray:
        """A factor of the matrix that the term's structure describes."""
        return self.factor if self.scale is None else self.scale

    def draw(self, rng: np.random.Generator) -> FloatArray:
        """Return new effects for every replicate.

        Parameters
        ----------
        rng : numpy.random.Generator

        Returns
        -------
        ndarray
            Laid out as `modes`.

        Examples
        --------
        >>> import numpy as np
        >>> import glmmcov as gc
        >>> term = gc.engines.TermEstimates(np.eye(2), 2, np.zeros((10, 2)), np.ones((10, 2)))
        >>> term.draw(np.random.default_rng(1)).shape
        (10, 2)
        """
        effects = rng.standard_normal((len(self.modes), self.scale_factor.shape[1])) @ self.scale_factor.T
        if self.distribution is None:
            return self.dependence.correlated(effects)
        scale, shift = self.distribution.scale_and_shift(self.distribution.quantile(rng.random((len(effects), 1))))
        return scale * effects + self.separation * shift

    @property
    def covariance(self) -> FloatArray:
        """D."""
        return self.factor @ self.factor.T


@dataclass(frozen=True, eq=False)
class SmoothEstimates:
    """The smoothness of one curve of `s()`. Its coefficients are among the fixed effects.

    Attributes
    ----------
    sd
        The standard deviation of its penalised coefficients, which is next to zero if it is straight.
    edf, test_df
        Its effective degrees of freedom, and the slightly larger number that allows for the penalty's bias.
    cross_products
        X'WX over its columns, by which its test weighs the parts of the curve.
    level_variance
        That of the mean of η, given the effects and the curves' shapes.
    """

    sd: float
    edf: float
    test_df: float
    cross_products: FloatArray
    level_variance: float = 0.0

    @property
    def shrunk_away(self) -> float:
        """The degrees of freedom that the penalty takes from its coefficients."""
        return len(self.cross_products) - self.edf


@dataclass(frozen=True, eq=False)
class NetworkEstimates:
    """The precision matrix of the term that has a penalty, with its exact zeros.

    Attributes
    ----------
    path, precisions
        If the penalty was chosen, a row and a matrix for each that was tried.
    floored
        How many effects have their variance, given the others, held just above zero.
    """

    term: int
    precision: FloatArray
    penalty: float
    path: pd.DataFrame | None = None
    precisions: FloatArray | None = None
    floored: int = 0

    @property
    def links(self) -> int:
        """The number of pairs that are linked."""
        return int(np.count_nonzero(np.triu(self.precision, 1)))

    def ended_at(self, precision: FloatArray, ceiling: FloatArray) -> "NetworkEstimates":
        """Return the record with the final matrix, whose diagonal had a ceiling."""
        return replace(self, precision=precision, floored=int((np.diag(precision) > ceiling / 10).sum()))


@dataclass(frozen=True, eq=False)
class Spread:
    """The covariance of all the parameters but β, in the coordinates in which they were searched.

    Attributes
    ----------
    charts
        Each term's θ, noise and rotation.
    log_sigma
        For a linear model D is σ² times a function of θ, and the last parameter is the part of log σ that is
        free of θ. This is then the slope of log σ in all of them.
    """

    charts: list[tuple[FloatArray, float, FloatArray | None]]
    covariance: FloatArray
    log_sigma: FloatArray | None = None

    @classmethod
    def of(cls, terms: Sequence[Covariance], covariance: FloatArray, log_sigma: FloatArray | None = None) -> "Spread":
        """Return the record for the terms' covariances as they were searched."""
        return cls([(term.theta, term.noise, term.rotation) for term in terms], covariance, log_sigma)


@dataclass(frozen=True, eq=False)
class ResidualEstimates:
    """The covariance of `residual=`, and what inference needs of the rows.

    Attributes
    ----------
    theta
        The parameters of R. The family's σ² is R's mean variance.
    root, first
        As in Kenward and Roger's method, for parameters that are uncorrelated under the observed information.
    adjustment
        In a saved fit, the fields of Kenward and Roger's adjustment.
    lost
        If the structure is not identified, the names of the parameters that trade off. None stands for all.
    """

    theta: FloatArray
    root: FloatArray
    first: FloatArray
    effects: EffectErrors | None = None
    adjustment: tuple[FloatArray, FloatArray, FloatArray] | None = None
    lost: tuple[str, ...] | None = None


@dataclass(frozen=True, eq=False)
class Estimates:
    """What an engine found, in the user's units.

    Attributes
    ----------
    beta, vcov : ndarray
        The fixed effects and their covariance, for the design's columns.
    terms : tuple of TermEstimates
        In the design's order.
    family : Family
        With its fitted parameter.
    loglik : float
        The marginal log-likelihood with every constant; the REML one if `reml`.
    loglik_method : str
        How it was integrated: "exact", "laplace", "agq" or "qmc".
    method : str
        The estimator, in words that complete "fit by ...".
    maximised : bool
        Whether the estimates maximise `loglik`. Likelihood ratios and profiles need that.
    dispersion : float, optional
        A factor on the variance of a family that has none of its own.
    expected_weights : bool
        Whether the errors rest on the expected weights, as in Fisher scoring, instead of the observed ones.
    freedom : ndarray, optional
        Each coefficient's degrees of freedom. By default Satterthwaite's for the Gaussian, else infinite.
    between : optional
        The parts of `vcov` that those come from, by which any contrast gets its own.
    points : int
        Quadrature points per dimension; 1 for the other methods.
    separated : tuple of str
        The coefficients, and parameters of the family, that have no finite estimate.
    flat : ndarray, optional
        A column for each direction along which the likelihood does not fall: the change of β, and then the steps in
        the family's search directions. `vcov` has a huge variance along each. What they move has no finite error.
    unidentified : tuple of str
        Terms with parameters that the data say nothing about.
    no_residual : bool
        Whether the residual variance is on its boundary, at zero.
    doubts, notes : tuple of str
        Further reasons not to trust the fit, which are given as warnings, and remarks for its summary.
    network : optional
        What `cov=sparse` found.
    kept : optional
        What a saved fit has in place of its rows.
    spread : optional
        The errors of the other parameters, where they cannot be found again from the likelihood, or not quickly.
    expansion : optional
        The package's own engines keep their last cell sums here, which spares later passes over the rows.
    unbounded : tuple of str
        Terms whose variance has no finite estimate.
    held : tuple of str
        The parameters that `fixed=` held.
    n_held : int
        How many free parameters that took away.
    residual : optional
        What was found for `residual=`.
    vcov_root : ndarray, optional
        R with RR' = `vcov`, where coefficients are so nearly collinear that x'Vx would be lost in rounding.
    smooths : tuple
        The smoothness of each curve of `s()`.
    """

    beta: FloatArray
    vcov: FloatArray
    terms: tuple[TermEstimates, ...]
    family: Family
    loglik: float
    loglik_method: str
    converged: bool
    trace: Trace
    method: str = ""
    maximised: bool = False
    reml: bool = False
    dispersion: float | None = None
    expected_weights: bool = False
    freedom: FloatArray | None = None
    points: int = 1
    separated: tuple[str, ...] = ()
    unidentified: tuple[str, ...] = ()
    no_residual: bool = False
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    network: NetworkEstimates | None = None
    kept: SavedSums | None = field(default=None, repr=False)
    spread: Spread | None = field(default=None, repr=False)
    expansion: WorkingModel | None = field(default=None, repr=False)
    vcov_root: FloatArray | None = field(default=None, repr=False)
    unbounded: tuple[str, ...] = ()
    held: tuple[str, ...] = ()
    n_held: int = 0
    residual: ResidualEstimates | None = field(default=None, repr=False)
    flat: FloatArray | None = field(default=None, repr=False)
    between: BetweenVariances | None = field(default=None, repr=False)
    smooths: tuple[SmoothEstimates, ...] = field(default=(), repr=False)

    @property
    def shrunk_away(self) -> float:
        """The degrees of freedom that the smooths' penalties take from the coefficients."""
        return sum(smooth.shrunk_away for smooth in self.smooths)

    @property
    def matching_root(self) -> FloatArray | None:
        """`vcov_root`, unless `vcov` has been replaced since."""
        root = self.vcov_root
        matches = root is not None and np.allclose((root**2).sum(axis=1), np.diag(self.vcov), rtol=1e-9, atol=0)
        return root if matches else None

    def variances_of(self, rows: Matrix) -> FloatArray:
        """Return the variance of x'β for each row x of a matrix.

        Parameters
        ----------
        rows : ndarray or sparse array
            With a column for each fixed effect.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> design = gc.GLMM(truth.formula, loans, "binomial")._design  # what an engine is given
        >>> estimates = gc.engines.Laplace().fit(design)
        >>> estimates.variances_of(design.fixed.to_sparse()).shape
        (5000,)
        """
        if (root := self.matching_root) is not None:
            return ((rows @ root) ** 2).sum(axis=1)
        return (dense(rows @ self.vcov) * dense(rows)).sum(axis=1)

    def __getstate__(self) -> dict[str, object]:
        return {part.name: getattr(self, part.name) for part in fields(self)} | {"expansion": None}
