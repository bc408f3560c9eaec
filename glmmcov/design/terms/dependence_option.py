"""The dependence between its replicates that a random term asks for, by `serial=` or `across=`."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

from glmmcov import dependence
from glmmcov.cov.known_matrix import Known
from glmmcov.cov.spatial import Spatial
from glmmcov.dependence import Autoregression, Dependence
from glmmcov.dependence.distance import from_structure
from glmmcov.dependence.independence import Independence
from glmmcov.design.terms.option_values import option_value
from glmmcov.formula import Piece, RandomTerm


def read_dependence(term: RandomTerm, scope: Mapping[str, Any]) -> Dependence:
    """Return the dependence that a term's options name. By default its replicates are independent."""
    option = next((name for name in ("serial", "across") if name in term.options), None)
    if option is None:
        return Independence()
    piece = term.options[option]
    if "dist" in term.options and term.options["dist"].text != "normal":
        raise piece.error(f"{option}= is for normal effects, so it cannot go with dist=.")
    return _serial(piece, scope) if option == "serial" else _across(piece, scope)


def _serial(piece: Piece, scope: Mapping[str, Any]) -> Dependence:
    if piece.text.strip("'\"").removesuffix("()") == "ar1":
        return dependence.ar1
    if (numbered := re.fullmatch(r"ar(\d+)", piece.text)) and piece.text not in scope:
        raise piece.error(f"Only ar1 has a name of its own. Write serial=ar({numbered[1]}).")
    found = _evaluate(piece, scope, "serial correlation", dependence.SERIAL)
    if not isinstance(found, Autoregression):
        raise piece.error("This needs to be serial=ar1 or an autoregression such as serial=ar(2).")
    return found


def _across(piece: Piece, scope: Mapping[str, Any]) -> Dependence:
    found = _evaluate(piece, scope, "dependence", dependence.ACROSS)
    # A structure that was made for cov= says the same of the replicates.
    if isinstance(found, Known) and found.matrix is not None:
        return dependence.known(found.matrix)
    if isinstance(found, Spatial):
        return from_structure(found)
    if isinstance(found, Autoregression):
        raise piece.error(f"An autoregression runs over time. Write serial={found!r}.")
    if not isinstance(found, Dependence):
        raise piece.error(
            "across= needs car(neighbours), pedigree(parents), known(A), exponential(places) or matern(places), "
            f"and {piece.text} is a {type(found).__name__}."
        )
    return found


def _evaluate(piece: Piece, scope: Mapping[str, Any], kind: str, ours: Mapping[str, Any]) -> Any:
    """Run an option's value. The caller's names keep their meaning, so that `pedigree(pedigree)` works."""
    return option_value(piece, {**ours, **scope}, ours, kind, _may_give_dependence)


def _may_give_dependence(value: object, is_called: bool) -> bool:
    """Return whether the caller's value may give a dependence, as a call of NumPy's `exponential` or a table cannot."""
    if not is_called:
        return True
    return inspect.isfunction(value) or (isinstance(value, type) and issubclass(value, Dependence))
