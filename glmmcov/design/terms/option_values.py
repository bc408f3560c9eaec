"""Computing the value of a random term's option, such as `cov=factors(2)`, among our names and the caller's."""

import ast
from collections.abc import Callable, Mapping
from typing import Any

from glmmcov.errors import GlmmcovError, unknown
from glmmcov.formula import Piece

# What our function is called while an option is computed, so that its name is free for the caller's variable.
_OURS = "_our_function"


def option_value(
    piece: Piece, names: Mapping[str, Any], ours: Mapping[str, Any], kind: str, may_lead: Callable[[Any, bool], bool]
) -> Any:
    """Return an option's value, or raise an error that points at it.

    Parameters
    ----------
    names
        The meaning of each name, whether ours or the caller's.
    ours, kind
        Our names for this option, and what errors call one of them.
    may_lead
        Says whether a value can be what the option is or calls, given whether it is called. If not, ours of that name
        leads instead, and the arguments still see the caller's. So `pedigree(pedigree)` works.
    """
    meanings = {"T": True, "F": False, **names, "TRUE": True, "FALSE": False}
    tree = _parsed(piece)
    head = tree.body.func if isinstance(tree.body, ast.Call) else tree.body
    if isinstance(head, ast.Name):
        if head.id not in meanings:
            raise piece.error(unknown(kind, head.id, ours), head.id)
        is_called = head is not tree.body
        if head.id in ours and not may_lead(meanings[head.id], is_called):
            meanings[_OURS] = ours[head.id]
            head.id = _OURS

    try:
        return eval(compile(tree, "<formula>", "eval"), {}, meanings)
    except GlmmcovError:
        raise
    except Exception as error:
        raise piece.error(f"This cannot be computed: {type(error).__name__}: {error}") from error


def _parsed(piece: Piece) -> ast.Expression:
    try:
        return ast.parse(f"({piece.text})", mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise piece.error("This is not a valid Python expression.") from error
