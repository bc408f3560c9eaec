"""Formulas in covariates of a factor's levels, for `cov.cholesky`."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmmcov.cov import Structure
from glmmcov.cov.modified_cholesky import Cholesky
from glmmcov.design.columns.expressions import Resolver
from glmmcov.design.columns.frames import Table
from glmmcov.design.columns.model_frame import evaluate
from glmmcov.design.terms.matrix_spec import MatrixSpec, ParsedTerms
from glmmcov.errors import DataError, ModelError, listing
from glmmcov.formula import Piece

_MAX_LEVELS, _MAX_ENTRIES = 2_000, 100_000_000
_DIFFER = re.compile(r"\bdiffer\(\s*(`[^`]+`|[\w.]+)\s*\)")


def with_matrices(structure: Structure, scope: Mapping[str, Any]) -> Structure:
    """Return a structure with any formulas of its own turned into matrices."""
    if not isinstance(structure, Cholesky) or structure.table is None:
        return structure
    levels, ar, innovation = structure.table, structure.ar, structure.innovation
    if isinstance(ar, str):
        if len(levels) > _MAX_LEVELS:
            raise ModelError(
                f"The table of cholesky() has {len(levels):,} rows, and ar= takes every pair of them: the limit is "
                f"{_MAX_LEVELS:,} rows. Keep only the levels that the data have."
            )
        later, earlier = np.tril_indices(len(levels), -1)
        pairs = levels.iloc[later].reset_index(drop=True).assign(lag=later - earlier)

        def as_column(match: re.Match[str]) -> str:
            name = match.group(1).strip("`")
            codes = pd.factorize(Table(levels).column(name))[0]
            pairs[f"differ({name})"] = np.where(
                np.minimum(codes[later], codes[earlier]) < 0, np.nan, codes[later] != codes[earlier]
            )
            return f"`differ({name})`"

        ar = _matrix(_DIFFER.sub(as_column, ar), pairs, scope)
    if isinstance(innovation, str):
        innovation = _matrix(innovation, levels, scope)
    return replace(structure, ar=ar, innovation=innovation)


def _check_entries(n_rows: int, width: int) -> None:
    if n_rows * width > _MAX_ENTRIES:
        raise ModelError(
            f"A formula of cholesky() has {width:,} columns for {n_rows:,} levels or pairs, past the limit of "
            f"{_MAX_ENTRIES:,} entries."
        )


def _matrix(text: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> pd.DataFrame:
    text = text.strip().removeprefix("~")
    table = Table(frame)
    terms = ParsedTerms.read(Piece(text, (0, len(text)), text), Resolver(table.columns, scope))
    values = evaluate(table, terms.expressions.values(), {})
    if values.n_rows < len(frame):
        raise DataError(f"In the table of cholesky(), {listing(values.missing | values.undefined)} has missing values.")
    matrix = MatrixSpec.learn(terms, values, partial(_check_entries, len(frame)))[1]
    return pd.DataFrame(matrix.to_sparse().toarray(), columns=list(matrix.names))
