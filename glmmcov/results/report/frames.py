"""A DataFrame of tests, which prints its p-values as the reports do."""

from html import escape

import pandas as pd

from glmmcov._encoding import encodable
from glmmcov.results.report.cells import pvalue


class FrameOfTests(pd.DataFrame):
    """A DataFrame that shows no p-value as zero, and has any `attrs["note"]` below it. Its slices are plain."""

    def _shown(self) -> pd.DataFrame:
        plain = pd.DataFrame(self)
        has_numbers = "pvalue" in plain and pd.api.types.is_float_dtype(plain["pvalue"])
        return plain.assign(pvalue=plain["pvalue"].map(pvalue)) if has_numbers else plain

    def __repr__(self) -> str:
        return encodable("\n\n".join(filter(None, [repr(self._shown()), self.attrs.get("note")])))

    def _repr_html_(self) -> str | None:
        table, note = self._shown()._repr_html_(), self.attrs.get("note")
        return f"{table}<p>{escape(note)}</p>" if table and note else table
