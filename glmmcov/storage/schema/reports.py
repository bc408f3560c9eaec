"""The record at the top of a file, and the reports that are made before the rows are gone."""

from glmmcov.inference.checks.finding import Finding
from glmmcov.inference.hypotheses import TestResult
from glmmcov.storage.saved_fit import SavedFit, SavedSummary, SavedTable
from glmmcov.storage.schema.declarations import Field, Record

RECORDS = (
    Record(
        "fit",
        SavedFit,
        "The whole fit.",
        Field("design", "The model, without its rows."),
        Field("estimates", "What the engine found."),
        Field("engine", "The engine's name."),
        Field("summary", "The summary, as it was when the fit was saved."),
        Field("tests", "The Wald tests on D, by the term's key and the null's name."),
        Field("checks", "The checks of the assumptions. A fit from format 1 has none, and no robust tests."),
        Field(
            "variances", "What `icc` and `r2` share out: the fixed part's variance, the residual one, and each term's."
        ),
    ),
    Record(
        "summary",
        SavedSummary,
        "A report.",
        Field("title", "Its first line."),
        Field("warnings", "Reasons not to trust the results."),
        Field("tables", "Its tables."),
        Field("notes", "Remarks that follow them."),
    ),
    Record(
        "table",
        SavedTable,
        "A table of text.",
        Field("title", "Its title."),
        Field("header", "The columns' names."),
        Field("rows", "The cells, row by row."),
        Field("labels", "How many of the first columns are labels."),
        Field("shrinks", "Whether long headers may be shortened."),
        Field("matrix", "Whether it holds correlations under numbered columns."),
    ),
    Record(
        "test",
        TestResult,
        "The outcome of a test.",
        Field("description", "What was tested, and how."),
        Field("statistic", "χ², or F if the denominator's degrees of freedom are finite."),
        Field("df", "Its degrees of freedom."),
        Field("pvalue", "Its p-value."),
        Field("df_denominator", "The denominator's degrees of freedom."),
        Field("calibrated", "Whether the p-value comes from another distribution than that χ²."),
        Field("allows_for", "What a robust test allowed for."),
    ),
    Record(
        "finding",
        Finding,
        "The outcome of a check.",
        Field("name", "The check's name."),
        Field("statistic", "What it measured."),
        Field("pvalue", "Its p-value, or NaN if it tests nothing."),
        Field("matters", "Whether the departure is large enough to act on."),
        Field("words", "What is wrong if the check fails."),
        Field("advice", "The Python to try next. It is only ever shown.", attribute="call"),
    ),
)
