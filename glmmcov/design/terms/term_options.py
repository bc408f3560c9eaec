"""The covariance structure that a random term asks for, and whether it is small enough to fit."""

import ast
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from glmmcov import cov, dist
from glmmcov.design.terms.cholesky_formulas import with_matrices
from glmmcov.errors import GlmmcovError, ModelError, unknown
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
# What our structure is called while an option is computed, so that its name is free for the caller's variable.
_OURS = "_our_structure"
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


def _may_give_structure(value: object, tree: ast.Expression) -> bool:
    """Return whether the head of an option can stand for a structure, as an earlier fit of that name cannot."""
    is_called = isinstance(tree.body, ast.Call)
    return _is_own_structure(value) or (inspect.isfunction(value) if is_called else isinstance(value, str))


def _evaluate(
    piece: Piece, scope: Mapping[str, Any], kind: str = "covariance structure", ours: Mapping[str, Any] = cov.STRUCTURES
) -> Any:
    """Run an option's value. Our names win over the caller's, who may have imported scipy's `cholesky` or `t`."""
    names = {"T": True, "F": False, **scope, **ours, "TRUE": True, "FALSE": False}
    names |= {name: scope[name] for name in _SINCE_FIRST_RELEASE if _is_own_structure(scope.get(name))}
    tree = parsed(piece)
    head = head_of(tree)
    if head is not None and head.id not in names:
        raise piece.error(unknown(kind, head.id, ours), head.id)
    names |= {name: scope[name] for name in _SINCE_SECOND_RELEASE if name in scope}
    if head is not None and head.id in ours and not _may_give_structure(names[head.id], tree):
        names[_OURS] = ours[head.id]
        head.id = _OURS
    return computed(piece, tree, names)


def parsed(piece: Piece) -> ast.Expression:
    """Return an option's value as a syntax tree."""
    try:
        return ast.parse(f"({piece.text})", mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise piece.error("This is not a valid Python expression.") from error


def head_of(tree: ast.Expression) -> ast.Name | None:
    """Return the name that an option's value is, or calls."""
    head = tree.body.func if isinstance(tree.body, ast.Call) else tree.body
    return head if isinstance(head, ast.Name) else None


def computed(piece: Piece, tree: ast.Expression, names: Mapping[str, Any]) -> Any:
    """Return an option's value, or raise an error that points at it."""
    try:
        return eval(compile(tree, "<formula>", "eval"), {}, names)
    except GlmmcovError:
        raise
    except Exception as error:
        raise piece.error(f"This cannot be computed: {type(error).__name__}: {error}") from error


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
