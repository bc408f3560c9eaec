"""A syntax tree and a table to a frozen record of arrays, and the same transforms replayed on new data."""

from glmmcov.design.build import build_design
from glmmcov.design.record import Design
from glmmcov.design.terms import Term

__all__ = ["Design", "Term", "build_design"]
