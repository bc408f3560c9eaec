"""The covariance structure that a random term asks for, and whether it is small enough to fit."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from glmmcov import cov, dist
from glmmcov.design.terms.cholesky_formulas import with_matrices
from glmmcov.design.terms.option_values import option_value
from glmmcov.errors import ModelError, unknown
from glmmcov.formula import Piece, RandomTerm
from glmmcov.formula.parser import BESIDE_STRUCTURE

# Newton's method holds and decomposes a square matrix of this size.
MAX_PARAMETERS = 2_000
MAX_SIZE = 2_000
MAX_LINKED = 500
# A term's linear algebra holds a few arrays of this many numbers.
MAX_ENTRIES = 100_000_000

_DISTRIBUTIONS = {"normal": None, "t": dist.t, "mixture": dist.mixture}
# A program may have given its own structure one of these names before we did.
_SINCE_FIRST_RELEASE = ("toeplitz", "exponential", "matern")
# Or any variable or function one of these.
_SINCE_SECOND_RELEASE = ("arma", "spherical", "gaussian")
_WRAPPERS: dict[str, Callable[..., cov.Structure]] = {
    "us": cov.unstructured,
    "diag": cov.diagonal,
    "cs": cov.compound_symmetry,
    "ar1": cov.ar1,
    "toep": cov.toeplitz,
    "exp": cov.exponential,
    "mat": cov.matern,
    "arma": cov.arma,
    "sph": cov.spherical,
    "gau": cov.gaussian,
    "rr": lambda d=2: cov.factors(d, unique=False),
}


def read_structure(term: RandomTerm, scope: Mapping[str, Any]) -> cov.Structure:
    """Return the structure that a term's bar, wrapper or `cov=` names."""
    if term.wrapper is not None:
        return _WRAPPERS[term.wrapper.text](
            **{name: _evaluate(piece, scope) for name, piece in term.options.items() if name not in BESIDE_STRUCTURE}
        )
    if "cov" not in term.options:
        return cov.diagonal if term.uncorrelated else cov.unstructured
    piece = term.options["cov"]
    found = _evaluate(piece, scope)
    if isinstance(found, str):
        if found not in cov.STRUCTURES:
            raise piece.error(unknown("covariance structure", found, cov.STRUCTURES))
        found = cov.STRUCTURES[found]
    if not isinstance(found, cov.Structure):
        raise piece.error(
            f"cov= needs a covariance structure, but {piece.text} is a {type(found).__name__}. "
            f"Choose from {', '.join(cov.STRUCTURES)}."
        )
    return with_matrices(found, scope)


def read_distribution(term: RandomTerm, scope: Mapping[str, Any]) -> dist.Distribution | None:
    """Return the distribution that a term's `dist=` names, or None for the normal."""
    if "dist" not in term.options:
        return None
    piece = term.options["dist"]
    found = _evaluate(piece, scope, "distribution", _DISTRIBUTIONS)
    if found is not None and not isinstance(found, dist.Distribution):
        raise piece.error("dist= needs t(df), mixture(weight) or normal, as in dist=t(7).")
    return found


def _is_own_structure(value: object) -> bool:
    kind = value if isinstance(value, type) else type(value)
    return issubclass(kind, cov.Structure)


def _may_give_structure(value: object, is_called: bool) -> bool:
    """Return whether the head of an option can stand for a structure, as an earlier fit of that name cannot."""
    return _is_own_structure(value) or (inspect.isfunction(value) if is_called else isinstance(value, str))


def _evaluate(
    piece: Piece, scope: Mapping[str, Any], kind: str = "covariance structure", ours: Mapping[str, Any] = cov.STRUCTURES
) -> Any:
    """Run an option's value. Our names win over the caller's, who may have imported scipy's `cholesky` or `t`."""
    names = {**scope, **ours}
    names |= {name: scope[name] for name in _SINCE_FIRST_RELEASE if _is_own_structure(scope.get(name))}
    names |= {name: scope[name] for name in _SINCE_SECOND_RELEASE if name in scope}
    return option_value(piece, names, ours, kind, _may_give_structure)


def check_size(term: RandomTerm, structure: cov.Structure, size: int, replicates: int) -> None:
    """Refuse a covariance that is too large, before anything of its size is built."""
    if structure.penalised and size == 1:
        raise ModelError(f"In {term.source.text}, cov=sparse needs several effects to link, as in (1 | sector:region).")
    count = size if structure.penalised else structure.n_parameters(size)
    what = f"In {term.source.text}, the {structure.name} covariance of {size:,} effects"
    smaller = [
        f"cov={'factors(1)' if other.name == 'factors' else other.name} ({other.n_parameters(size):,})"
        for other in (cov.factors(1), cov.compound_symmetry, cov.diagonal, cov.identity)
        if other.n_parameters(size) < min(count, MAX_PARAMETERS + 1) and size <= MAX_SIZE
    ]
    smaller += ["cov=sparse"] if smaller and size <= MAX_LINKED else []
    advice = [f"Choose a structure with fewer parameters: {', '.join(smaller)}."] if smaller else []
    if term.between:
        advice.append(
            "D runs over the factors before the last one, so check their order. Without cov= the cells are "
            "independent with one variance, as under cov=identity, and may be any number."
        )
    if count > MAX_PARAMETERS:
        problem = f"has {count:,} parameters, too many to fit: the limit is {MAX_PARAMETERS:,}."
    elif count > 2 * size * replicates:
        problem = (
            f"has {count:,} parameters, too many to fit from the {size * replicates:,} effects of "
            f"{replicates:,} replicates."
        )
    elif (
        size > (MAX_LINKED if structure.penalised else MAX_SIZE)
        or replicates * size * (1 if structure.independent else size) > MAX_ENTRIES
    ):
        problem = f"in each of {replicates:,} replicates is too large to fit."
    else:
        return
    raise ModelError(" ".join([what, problem, *advice]))
