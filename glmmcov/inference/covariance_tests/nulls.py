"""A null hypothesis on D, and how it sits within the fitted structure."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmcov import cov
from glmmcov._arrays import FloatArray, flat
from glmmcov._caller import caller_scope
from glmmcov.cov.known_matrix import Fixed, aligned, root_of
from glmmcov.cov.spatial import departures_from_independence
from glmmcov.design import Design, Term
from glmmcov.design.terms.structure_text import structure_from_text
from glmmcov.errors import DataError, ModelError, listing, require_choice
from glmmcov.inference.covariance_tests.held_entries import entry_of, free_tangents, held_in_term, held_normals
from glmmcov.likelihood.optimize.quantities import Parameter, named_parameters

_NAME = "The null matrix"
# The step of central differences in θ, whose entries are near one here.
_STEP = 1e-5
# A combination of parameters that moves D less than this share of the most has no effect, but for the differences.
_NO_EFFECT = 1e-4
# A structure contains a matrix that it matches to within this, in correlations.
_MEMBER = 1e-5
# Least squares refine a structure's own fit only if their Jacobian has fewer entries than this.
_MOST_SLOPES = 1e6
# A structure's own fit that matches to within this is exact, and needs no refining.
_EXACT = 1e-9
# Parameters drawn from this range are well away from zero, so they give a member that lies in no smaller structure.
_GENERIC = (0.3, 1.0)
# A held value and the null's are the same if they differ by less than this.
_SAME_VALUE = 1e-8
# A correlation matrix with an eigenvalue below this is singular, but for rounding.
_SINGULAR = 1e-12


@dataclass(frozen=True, repr=False)
class _WithShift(cov.Structure):
    """A scale matrix's structure, plus the variance that a mixture's shift adds to every entry."""

    name = "shifted"

    inner: cov.Structure

    @property
    def invariance(self) -> Any:
        return "none" if self.inner.invariance == "none" else "scalar"

    def n_parameters(self, size: int) -> int:
        return self.inner.n_parameters(size) + 1

    def factor(self, theta: FloatArray, size: int) -> FloatArray:
        return np.column_stack([np.full(size, theta[0]), self.inner.factor(theta[1:], size)])

    def pullback(self, theta: FloatArray, gradient: FloatArray) -> FloatArray:
        return np.append(gradient[:, 0].sum(), self.inner.pullback(theta[1:], gradient[:, 1:]))

    def fit(self, moments: FloatArray) -> FloatArray:
        # A start with no shared variance would have no gradient in it, so it gets a hundredth of the least variance.
        shared = max(moments.min(), 0.01 * np.diag(moments).min())
        return np.append(np.sqrt(shared), self.inner.fit(moments - shared))


@dataclass(frozen=True, eq=False)
class Null:
    """A structure for one term of a design, nested in the term's own."""

    design: Design
    position: int
    structure: cov.Structure
    words: str

    @classmethod
    def read(cls, design: Design, position: int, given: Any) -> "Null":
        """Return the null that a structure, its spelling in a formula, or a matrix stands for."""
        term = design.terms[position]
        if isinstance(given, str):
            given = _from_text(given, design)
        if isinstance(given, cov.Structure):
            null = cls(design, position, term.restructured(given).structure, f"{given!r}")
        else:
            root = root_of(matrix_for(term, given, _NAME), _NAME)
            if term.distribution:  # the structure describes a t's scale matrix
                root = root / np.sqrt(term.distribution.inflation)
            null = cls(design, position, Fixed(root), "the given matrix" if root.any() else "zero")
        null._require_nested()
        return null

    def _require_nested(self) -> None:
        term = self.term
        if not all(is_member(term.structure, member) for member in self.examples()):
            has_equal_variances = term.structure.independence == "identity"
            hint = " With equal variances, independence is 'identity'." if has_equal_variances else ""
            raise ModelError(
                f"The null, {self.words}, is not nested in the fitted structure of {term.key}, {term.structure!r}. "
                f"Fit a structure that contains it, such as unstructured.{hint}"
            )
        if names := self.contradicted():
            raise ModelError(
                f"The null, {self.words}, does not allow the values at which the fit holds {listing(names)}. "
                "Refit with those left out of fixed=."
            )
        if self.df <= 0:
            raise ModelError(
                f"The null, {self.words}, is the fitted structure of {term.key} itself, so it restricts nothing."
            )

    @property
    def term(self) -> Term:
        """The term, under its fitted structure."""
        return self.design.terms[self.position]

    @property
    def df(self) -> int:
        """The number of parameters that the null removes."""
        return self._n_free(self.term.structure) - self._n_free(self.structure)

    @property
    def held(self) -> dict[Parameter, float]:
        """The values that are held in the term's D."""
        return held_in_term(self.design, self.position)

    def _n_free(self, structure: cov.Structure) -> int:
        """Return how many of a structure's parameters the held standard deviations and correlations leave."""
        size = self.term.size
        count = structure.n_parameters(size)
        if not (self.held and count):
            return count
        theta = np.random.default_rng(0).uniform(*_GENERIC, count)
        factor = structure.factor(theta, size)
        tangents = dD_dtheta(structure, theta, size)
        # A correlation's normal is that at the member's own value, so that it fits the member's tangents.
        held = {p: entry_of(p, factor @ factor.T) if p.kind == "cor" else value for p, value in self.held.items()}
        return len(free_tangents(tangents, held_normals(held, factor @ factor.T)))

    def contradicted(self) -> list[str]:
        """Return the held parameters that the null gives another value, or does not have."""
        names = {parameter.name for parameter in named_parameters(self._restructured, self.design.family)}
        member = self.examples()[0]
        has_parameters = self.structure.n_parameters(self.term.size) > 0
        found = []
        for parameter, value in self.held.items():
            if has_parameters and parameter.name in names:
                continue
            if parameter.kind in ("sd", "cor"):
                differs = abs(entry_of(parameter, member) - value) > _SAME_VALUE
            else:  # with no variance, any shape will do
                differs = not self.is_zero
            if differs:
                found.append(parameter.name)
        return found

    @property
    def is_zero(self) -> bool:
        """Whether the null is that there are no effects at all."""
        return isinstance(self.structure, Fixed) and not self.structure.root.any()

    @property
    def restricted(self) -> Design:
        """The design under the null, which holds whatever the null does not settle itself."""
        design = self._restructured
        if not design.holds_variances:
            return design
        names = {parameter.name for parameter in named_parameters(design, design.family)}
        if not self.structure.n_parameters(self.term.size):
            names -= {parameter.name for parameter in self.held}
        return design.holding({name: value for name, value in design.held.items() if name in names})

    @property
    def _restructured(self) -> Design:
        terms = list(self.design.terms)
        terms[self.position] = replace(self.term, structure=self.structure)
        return replace(self.design, terms=tuple(terms))

    @property
    def statement(self) -> str:
        """The null, in words that complete "test that ..."."""
        shifted = self.term.distribution and self.term.distribution.shift_variance
        return f"the {'scale matrix' if shifted else 'covariance'} of {self.term.key} is {self.words}"

    def for_normal_effects(self) -> "Null":
        """Return the same hypothesis as one on the covariance, in a design with no `dist=`."""
        if self.design.has_normal_effects:
            return self
        distribution = self.term.distribution
        fitted = self.term.structure
        null = self.structure
        if distribution and distribution.shift_variance:
            fitted = _WithShift(fitted)
            null = _WithShift(null)
        elif distribution and isinstance(null, Fixed):
            null = Fixed(null.root * np.sqrt(distribution.inflation))
        terms = [replace(term, distribution=None) for term in self.design.terms]
        terms[self.position] = replace(terms[self.position], structure=fitted)
        return replace(self, design=replace(self.design, terms=tuple(terms)), structure=null)

    def examples(self) -> list[FloatArray]:
        """Return members of the null with nothing special about them: with positive parameters, and with negative."""
        size = self.term.size
        count = self.structure.n_parameters(size)
        rng = np.random.default_rng(0)
        members = []
        for sign in (1, -1) if count else (1,):
            factor = self.structure.factor(sign * rng.uniform(*_GENERIC, count), size)
            members.append(factor @ factor.T)
        return members

    def is_regular(self, interior: bool) -> bool:
        """Return whether every fitted parameter has a first-order effect on D at the null.

        Loadings do not when they are zero. Nor does a variance of zero, but that matters only if
        the test needs the null to be `interior`.
        """
        structure = self.term.structure
        if structure.starts_at_identity and not interior:
            return True
        member = self.examples()[0]
        if departures_from_independence(structure, member) is not None:  # no range: χ² is conservative there
            return bool(np.diag(member).all()) or not interior
        if structure.name in ("unstructured", "diagonal", "identity"):
            sd = np.sqrt(np.diag(member))
            return bool(sd.all() and np.linalg.eigvalsh(member / np.outer(sd, sd))[0] > _SINGULAR)
        theta, _ = _closest(structure, member)
        slopes = np.linalg.svd(flat(dD_dtheta(structure, theta, self.term.size)), compute_uv=False)
        return bool(slopes[-1] > _NO_EFFECT * slopes[0])


def _from_text(text: str, design: Design) -> cov.Structure | float:
    if text == "zero":
        return 0.0
    try:
        return structure_from_text(text, {**caller_scope(), **design.source.variables})
    except ModelError:
        require_choice("null", text.partition("(")[0].strip(), ["zero", *cov.STRUCTURES])  # its message lists "zero"
        raise


def matrix_for(term: Term, given: Any, name: str) -> FloatArray:
    """Return a matrix that the user gave for a term's D, aligned by label if it has labels."""
    if isinstance(given, pd.DataFrame):
        by_levels = len(term.levels) == term.size and not given.index.isin(term.labels).any()
        return aligned(given, term.levels if by_levels else term.labels, name)
    if np.ndim(given) == 0 and (term.size == 1 or given == 0):
        return np.full((term.size, term.size), given)
    if np.shape(given) != (term.size, term.size):
        raise DataError(
            f"{name} must be {term.size} by {term.size}, as the D of {term.key} is. Its shape is {np.shape(given)}."
        )
    return np.asarray(given)


def dD_dtheta(structure: cov.Structure, theta: FloatArray, size: int) -> FloatArray:
    """Return dD/dθ by differences, with θ along the first axis."""
    found = np.zeros((len(theta), size, size))
    for k, step in enumerate(_STEP * np.eye(len(theta))):
        above = structure.factor(theta + step, size)
        below = structure.factor(theta - step, size)
        half = (above - below) @ (above + below).T / (4 * _STEP)  # dΛ Λ', to which its transpose is added
        found[k] = half + half.T
    return found


def _closest(structure: cov.Structure, matrix: FloatArray) -> tuple[FloatArray, float]:
    """Return the θ nearest to a matrix, and the largest gap that is left, in correlations."""
    sd = np.sqrt(np.diag(matrix))
    sd = np.where(sd > 0, sd, sd.max() or 1.0)

    def gaps(theta: FloatArray) -> FloatArray:
        factor = structure.factor(theta, len(matrix))
        return ((factor @ factor.T - matrix) / np.outer(sd, sd)).ravel()

    theta = np.asarray(structure.fit(matrix), dtype=float)
    is_small = theta.size * matrix.size < _MOST_SLOPES
    if is_small and not structure.starts_at_identity and np.abs(gaps(theta)).max() > _EXACT:
        from scipy import optimize

        theta = optimize.least_squares(gaps, theta, max_nfev=50, xtol=1e-12, gtol=1e-12).x  # `fit` may only iterate
    return theta, float(np.abs(gaps(theta)).max())


def is_member(structure: cov.Structure, matrix: FloatArray) -> bool:
    """Return whether a structure contains a matrix."""
    return _closest(structure, matrix)[1] < _MEMBER
