"""A syntax tree and a table to a frozen record of arrays, and the same transforms replayed on new data."""

from glmmcov.design.building.in_memory import build_design
from glmmcov.design.record.design import Design
from glmmcov.design.terms.random_term import Term

__all__ = ["Design", "Term", "build_design"]
