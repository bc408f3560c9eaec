"""One term's covariance at one θ, as a search moves it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray, flat
from glmmcov.cov.known_matrix import Fixed
from glmmcov.cov.spatial import without_effect
from glmmcov.dependence.autoregression import Autoregression, AutoregressionAt, Inflation
from glmmcov.dependence.base import DependenceAt
from glmmcov.dependence.independence import INDEPENDENT
from glmmcov.likelihood.effects.chart import Chart, Slopes
from glmmcov.likelihood.effects.tangents import Tangents
from glmmcov.likelihood.effects.term_layout import TermLayout
from glmmcov.likelihood.linalg.batched import eigh, product

# A standard deviation below this share of the noise counts as zero: its variance adds 1e-8 of the noise's.
_NEGLIGIBLE = 1e-4
# The natural size of a step in a parameter of K. It takes a correlation from 0 to 0.46.
_DEPENDENCE_SCALE = 0.5
# A triangular chart is kept until some entry is this many times a pivot before it, so that it does not change at every
# step. Entries below the share of the noise that follows do not count, since they change no result.
_WORST_PIVOT = 3
_TRIVIAL_ENTRY = 1e-3


@dataclass(frozen=True, eq=False)
class Covariance:
    """D = ΛΛ' in the term's internal basis, where Λ is `rotation` times the structure's factor.

    Matrices over the effects are held as their diagonal parts, of shape (parts, width, width).

    Attributes
    ----------
    noise
        The typical standard error of an effect: the size below which a variance hardly matters.
    rotation
        Orthogonal. A triangular factor is a poor chart when an early variance is small, so for
        structures that allow it the chart follows D's eigenvectors, largest first.
    dependence
        K, for the effects' covariance K ⊗ D. Its parameters follow the structure's θ in every vector here, with no
        effect on D, so that a search need not tell the two apart.
    holds_dependence
        Whether K stays as it is, and so has no parameters here.
    """

    term: TermLayout
    theta: FloatArray
    noise: float
    rotation: FloatArray | None = None
    dependence: DependenceAt = INDEPENDENT
    holds_dependence: bool = False
    _shared: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_factor(
        cls, term: TermLayout, factor: FloatArray, noise: float, like: DependenceAt = INDEPENDENT
    ) -> "Covariance":
        """Return the member of the structure nearest to FF', for an internal factor F with a row per effect.

        K has the parameters of `like`, or its starting values if that has other parameters.
        """
        is_alike = like.model.parameters == term.dependence.parameters
        dependence = term.dependence.at(like.searched if is_alike else None)
        return cls(term, np.zeros(0), noise, dependence=dependence).fitted_to(factor)

    # Λ and D.

    @cached_property
    def n_parameters(self) -> int:
        """The number of parameters that a search moves."""
        return len(self.theta) + self._n_of_dependence

    @property
    def _n_of_dependence(self) -> int:
        return 0 if self.holds_dependence else len(self.dependence.searched)

    @cached_property
    def _chart(self) -> Chart:
        return Chart(self.term, self.theta, self.rotation, self.n_parameters, self._shared)

    @property
    def full_factor(self) -> FloatArray:
        """Λ, with a row per effect."""
        return self._chart.full_factor

    @property
    def user_factor(self) -> FloatArray:
        """Λ in the user's units."""
        return self.term.basis @ self.full_factor

    @property
    def factor(self) -> FloatArray:
        """Λ by parts."""
        return self._chart.factor

    @cached_property
    def matrix(self) -> FloatArray:
        """D by parts."""
        return self.factor @ self.factor.mT

    @cached_property
    def rank(self) -> int:
        """The rank of D."""
        standard_deviations = np.linalg.svd(self.factor, compute_uv=False)
        return int((standard_deviations > _NEGLIGIBLE * self.noise).sum())

    @cached_property
    def unsplit(self) -> "Covariance":
        """The same covariance, with each replicate's effects as one part."""
        n_replicates, parts, _ = self.term.shape
        if parts == 1:
            return self
        whole_term = replace(self.term, shape=(n_replicates, 1, self.term.size))
        return replace(self, term=whole_term, _shared=self._shared.setdefault("unsplit", {}))

    # Their derivatives.

    @cached_property
    def _slopes(self) -> Slopes:
        return self._chart.slopes()

    @property
    def jacobian(self) -> FloatArray:
        """dΛ/dθ, with θ along the first axis."""
        return self._chart.jacobian

    @property
    def dD_dtheta(self) -> FloatArray:
        """dD/dθ, with θ along the first axis."""
        return self._chart.dD_dtheta

    @property
    def tangents(self) -> Tangents:
        """dD/dθ, in the form that makes traces cheap."""
        return self._slopes.tangents

    def factor_changes(self, steps: FloatArray) -> FloatArray:
        """Return Λ's first-order change for each column of steps in θ."""
        return self._slopes.factor_changes(steps)

    def pullback(self, grad_factor: FloatArray) -> FloatArray:
        """Return the gradient in θ, given that in Λ."""
        return self._chart.pullback(grad_factor)

    def curvature(self, grad_D: FloatArray) -> FloatArray:
        """Return ½ tr(G ∂²D/∂θ∂θ'): the part of a Hessian in θ that comes from D not being linear in it."""
        return self._slopes.curvature(grad_D)

    def along_tangents(self, effects: FloatArray) -> FloatArray:
        """Return the derivatives of K ⊗ D times the term's `view` of one vector, as (effects, parameters)."""
        moved = self.tangents.times(self.dependence.times_covariance(effects)[..., 0])
        for place, change in self._dependence_changes(effects):
            moved[:, place] = change.ravel()
        return moved

    def dependence_forms(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """Return what K adds to the derivatives of left'(K ⊗ D) right, as (parameters, vectors), for two `view`s."""
        forms = np.zeros((self.n_parameters, left.shape[-1]))
        for place, change in self._dependence_changes(right):
            forms[place] = (left * change).sum(axis=(0, 1, 2))
        return forms

    def _dependence_changes(self, effects: FloatArray) -> Iterable[tuple[int, FloatArray]]:
        """Return the place of each of K's parameters, with (dK ⊗ D) times a `view`."""
        if not self._n_of_dependence:
            return ()
        return enumerate(self.dependence.times_slopes(product(self.matrix, effects)), start=len(self.theta))

    # The sizes and the limits of the parameters.

    @cached_property
    def _sensitivities(self) -> FloatArray:
        """For each of θ, how fast it changes some standard deviation, relative to that one's size with the noise."""
        variances, directions = eigh(self.matrix)
        whitener = directions.mT / np.sqrt(np.abs(variances) + self.noise**2)[..., None]
        return self._slopes.speeds(whitener)

    @cached_property
    def scales(self) -> FloatArray:
        """For each parameter, the change that would alter some standard deviation by about its own size."""
        sensitivities = self._sensitivities
        if not self.term.structure.linear:  # a slope can then be zero
            sensitivities = np.maximum(sensitivities, 1 / np.maximum(np.abs(self.theta), 1))
        return self._chart.padded(1 / sensitivities, _DEPENDENCE_SCALE)

    @property
    def on_boundary(self) -> BoolArray:
        """Which parameters have no first-order effect on D, because it is at the edge of its range."""
        tangents = self.tangents
        largest_slopes = np.zeros(self.n_parameters)
        if tangents.sheets:  # no entry of ev' + ve' exceeds twice the product of their largest
            units, vectors = tangents.ends
            largest_slopes = 2 * np.abs(units).max(axis=1) * np.abs(vectors).max(axis=1)
        largest_slopes[tangents.places] = np.abs(flat(tangents.dense)).max(axis=1)
        marks = largest_slopes * self.scales <= _NEGLIGIBLE * self.noise**2
        marks[: len(self.theta)] |= without_effect(self.term.structure, self.theta, self.term.size)
        if self.differenced.any():  # with no variance, K means nothing
            marks[self.differenced] = (self.dependence.at_limit != 0) | (not self.rank)
        return marks

    @cached_property
    def differenced(self) -> BoolArray:
        """Which parameters are K's. They have no second derivatives in closed form."""
        return np.arange(self.n_parameters) >= len(self.theta)

    @cached_property
    def at_limit(self) -> FloatArray:
        """For each parameter, 1 or −1 if it can rise or fall no further, and otherwise 0."""
        of_theta = np.zeros(len(self.theta))
        return np.append(of_theta, self.dependence.at_limit) if self._n_of_dependence else of_theta

    @property
    def runaway(self) -> str:
        """Why θ has no finite estimate, or nothing."""
        return self.term.structure.runaway(self.theta, self.noise)

    @cached_property
    def can_inflate(self) -> bool:
        """Whether K is an autoregression that may move, and Λ grows in proportion to θ."""
        is_serial = isinstance(self.dependence, AutoregressionAt)
        return is_serial and not self.holds_dependence and self.term.structure.linear

    @property
    def inflation(self) -> Inflation:
        """The multiple s by which θ follows K's parameters if the innovations keep their covariance; or else one."""
        if isinstance(self.dependence, AutoregressionAt) and self.can_inflate:
            return self.dependence.inflation
        zeros = np.zeros(self._n_of_dependence)
        return Inflation(1.0, zeros, zeros)

    def along_ridge(self, step: FloatArray) -> FloatArray:
        """Return a step, with θ also multiplied by the growth of `inflation` on the way."""
        count = len(self.theta)
        there = self.moved(step)
        growth = there.inflation.factor / self.inflation.factor
        return np.append(growth * there.theta - self.theta, step[count:])

    # Other covariances of the same term.

    def moved(self, step: FloatArray) -> "Covariance":
        """Return the covariance at θ + step."""
        count = len(self.theta)
        return replace(self, theta=self.theta + step[:count], dependence=self.dependence.moved(step[count:]))

    def fitted_to(self, factor: FloatArray) -> "Covariance":
        """Return the member of the structure nearest to FF', in its best chart."""
        structure = self.term.structure
        if structure.independent:
            variances = (factor**2).sum(axis=1)
            return replace(self, theta=np.asarray(structure.fit(np.diag(variances)), dtype=float))
        if structure.invariance != "linear":
            return replace(self, theta=np.asarray(structure.fit_factor(factor), dtype=float))
        rotation, spread, _ = np.linalg.svd(factor)
        variances = np.zeros(len(factor))
        variances[: len(spread)] = spread**2
        return replace(self, theta=structure.fit(np.diag(variances)), rotation=rotation)

    def held_at(self, factor: FloatArray) -> "Covariance":
        """Return the covariance FF', with no parameter left in D."""
        held_term = replace(self.term, structure=Fixed(factor))
        return Covariance(held_term, np.zeros(0), self.noise, dependence=self.dependence)

    def unchained(self) -> "Covariance":
        """Return the covariance with no correlation between its periods, if it has any."""
        model = self.dependence.model
        return replace(self, dependence=model.uncorrelated()) if isinstance(model, Autoregression) else self

    def off_boundary(self, share: float) -> "Covariance":
        """Return the covariance with every standard deviation lifted by a share of the noise."""
        lift = share * self.noise * np.eye(self.term.size)
        return self.fitted_to(np.hstack([self.full_factor, lift]))

    def blended(self, earlier: "Covariance", share: float) -> "Covariance":
        """Return the covariance nearest to a share of the way from an earlier D to this one."""
        return self.fitted_to(np.hstack([np.sqrt(1 - share) * earlier.full_factor, np.sqrt(share) * self.full_factor]))

    def rescaled(self, multiple: float) -> "Covariance":
        """Return the covariance with Λ and its noise multiplied."""
        if multiple == 1:
            return self
        return replace(self, noise=self.noise * multiple).fitted_to(multiple * self.full_factor)

    def repivoted(self, always: bool = False) -> "Covariance":
        """Return the same D in a better chart, or itself if its chart still serves."""
        if self.rotation is None or self.term.size == 1:
            return self
        triangle = np.abs(self._chart.plain_factor)
        largest_by_column = triangle.max(axis=0)
        largest_from_here_on = np.maximum.accumulate(largest_by_column[::-1])[::-1]
        is_poor = largest_from_here_on > _WORST_PIVOT * np.diag(triangle) + _TRIVIAL_ENTRY * self.noise
        return self.fitted_to(self.full_factor) if always or is_poor.any() else self

    def unrotated(self) -> "Covariance":
        """Return the same D in the structure's own chart, which it then keeps."""
        if self.rotation is None:
            return self
        return replace(self, theta=self.term.structure.fit(self.matrix[0]), rotation=None)

    def snapped(self, curvatures: FloatArray, loss: float = 1e-7) -> "Covariance":
        """Return the covariance with exact zeros for small parameters that cost less than `loss` in log-likelihood."""
        sizes = np.abs(self.theta)
        is_cheap = np.abs(curvatures[: len(self.theta)]) * sizes**2 / 2 < loss
        # Where the likelihood is flat, a large parameter is cheap too. So it must also hardly change D.
        is_small = sizes * self._sensitivities < max(1e-2, 5 * loss**0.5)
        if not self.term.structure.linear:  # its slope here says little of the way to zero
            is_small &= sizes < 0.1 * np.sqrt(self.noise)
        is_negligible = is_cheap & is_small & (sizes != 0)
        return replace(self, theta=np.where(is_negligible, 0.0, self.theta)) if is_negligible.any() else self


def spans(covariances: Sequence[Covariance]) -> list[slice]:
    """Return where each term's parameters stand among all of theirs."""
    ends = accumulate((covariance.n_parameters for covariance in covariances), initial=0)
    return [slice(start, stop) for start, stop in pairwise(ends)]


def factor_changes(covariances: Sequence[Covariance], steps: FloatArray) -> list[tuple[FloatArray, FloatArray]]:
    """Return each Λ with its first-order change for each column of steps in θ."""
    placed = zip(covariances, spans(covariances), strict=True)
    return [(covariance.factor, covariance.factor_changes(steps[at])) for covariance, at in placed]
