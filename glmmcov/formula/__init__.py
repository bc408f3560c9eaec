"""Formula text to a syntax tree, with positions for errors."""

from glmmcov.formula.parser import parse
from glmmcov.formula.tree import Formula, Piece, RandomTerm
from glmmcov.formula.update import update_formula

__all__ = ["Formula", "Piece", "RandomTerm", "parse", "update_formula"]
