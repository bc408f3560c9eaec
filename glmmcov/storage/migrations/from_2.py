"""From format 2, of version 0.2.0, whose records mirrored that version's classes, to format 3."""

from typing import Any

import numpy as np

from glmmcov.storage.arrays import ArrayReader
from glmmcov.storage.migrations.old_json import array_number, entries, fields_of, items
from glmmcov.storage.values import require

_RENAMED_KINDS = {
    "source": "arguments",
    "tally": "row summary",
    "recipe": "matrix spec",
    "part": "factor coding",
    "placement": "term cells",
    "spread": "parameter errors",
    "kept": "sums",
    "regressed": "distributional",
    "t": "dist t",
    "mixture": "dist mixture",
}
_SAME_KINDS = (
    *("design", "solver", "row count", "response", "totals", "predictors", "frequencies", "basis", "expression"),
    *("matrix", "block", "term", "grouping", "submodel", "residual", "regression"),
    *("estimates", "term estimates", "network", "trace", "residual estimates", "effect errors", "pass"),
    *("test", "finding"),
)
# These two are by the older name of the kind.
_RENAMED_FIELDS = {
    "design": {
        "recipe": "fixed_spec",
        "columns": "fixed_columns",
        "offset_expressions": "offsets",
        "source": "arguments",
        "tally": "row_summary",
        "relative": "unreplayable",
    },
    "expression": {"bindings": "variables"},
    "term": {"rows": "cells"},
    "estimates": {"freedom": "degrees_of_freedom", "kept": "sums", "spread": "parameter_errors"},
    "term estimates": {"chain": "dependence_parameters"},
    "kept": {"laplace": "at_estimates", "linear": "at_unit_variance"},
    "residual estimates": {"first": "slopes", "effects": "effect_errors"},
    "finding": {"call": "advice"},
}
# They were always empty.
_DROPPED_FIELDS = {
    "design": ("offset", "index", "kept", "submatrices", "partitions"),
    "response": ("y", "weights"),
    "source": ("frame", "variables"),
    "placement": ("unplaced", "times"),
    "residual": ("rows",),
    "estimates": ("expansion",),
}
# The summary and its tables were tuples of these.
_SUMMARY = ("title", "warnings", "tables", "notes")
_TABLE = ("title", "header", "rows", "labels", "shrinks", "matrix")


def migrate(contents: dict[str, Any], arrays: ArrayReader) -> None:
    """Give the records the schema's names and shapes, and gather the expressions in one list."""
    converter = _Converter(arrays)
    fit = {name: converter.convert(node) for name, node in entries(contents["fit"]).items()}
    fit["summary"] = _summary(fit["summary"])
    _put_serial_parameter_with_its_term(fit["estimates"]["fields"], arrays)
    contents["fit"] = _record("fit", fit)
    contents["expressions"] = converter.expressions


def _record(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    return {"$": kind, "fields": fields}


def _array(array: np.ndarray, arrays: ArrayReader) -> dict[str, Any]:
    return {"$": "array", "parts": [arrays.add(array)]}


class _Converter:
    """Goes through the JSON in the order in which it was written, since that order numbered the expressions."""

    def __init__(self, arrays: ArrayReader) -> None:
        self.arrays = arrays
        self.expressions: list[Any] = []

    def convert(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.convert(item) for item in node]
        if not isinstance(node, dict):
            return node
        require(node.keys() == {"$", "parts"}, "a value in it has no kind")
        kind = node["$"]
        if kind == "same expression":
            return {"$": "expression at", "parts": node["parts"]}
        if kind == "expression":
            self.expressions.append(self._convert_record(node))
            return {"$": "expression at", "parts": [len(self.expressions) - 1]}
        if kind == "family":
            name, options = node["parts"]
            return _record(f"family {name}", entries(options))
        if kind == "zero inflated":  # the regression for the zeros says as much
            return self.convert(fields_of(node)["base"])
        if kind == "chain":
            chain = fields_of(node)
            self.arrays.take(array_number(chain["times"]))  # the term has them too
            return _array(np.array([float(chain["parameter"])]), self.arrays)
        if kind in _RENAMED_KINDS or kind in _SAME_KINDS or kind.startswith("cov "):
            return self._convert_record(node)
        return {"$": kind, "parts": self.convert(node["parts"])}

    def _convert_record(self, node: Any) -> dict[str, Any]:
        kind = node["$"]
        new_names = _RENAMED_FIELDS.get(kind, {})
        fields = {}
        for name, value in fields_of(node).items():
            if name in _DROPPED_FIELDS.get(kind, ()):
                self._drop(value)
            else:
                fields[new_names.get(name, name)] = self.convert(value)
        if kind == "response":
            fields["has_trials"] = fields.pop("trials", None) is not None
        if kind == "term":
            fields["dependence"] = self._dependence(fields.pop("times", None))
        if kind == "term estimates":
            fields.setdefault("dependence_parameters", None)
        return _record(_RENAMED_KINDS.get(kind, kind), fields)

    def _dependence(self, node: Any) -> dict[str, Any]:
        """Return the dependence of a term with some times. Any was an autoregression of the first order."""
        if node is None:
            return _record("dependence independent", {})
        times = self.arrays.take(array_number(node))
        on_grid = bool((times == np.rint(times)).all())
        fields = {"order": 1, "times": _array(times, self.arrays), "on_grid": on_grid}
        return _record("dependence autoregression", fields)

    def _drop(self, node: Any) -> None:
        """Account for the arrays of a field that is dropped, such as those of an empty table."""
        if isinstance(node, list):
            for item in node:
                self._drop(item)
        elif isinstance(node, dict) and node["$"] == "array":
            require(self.arrays.take(array_number(node)).size == 0, "it holds rows")
        elif isinstance(node, dict):
            self._drop(node["parts"])


def _summary(node: Any) -> dict[str, Any]:
    summary = dict(zip(_SUMMARY, items(node), strict=True))
    tables = []
    for table in items(summary["tables"]):
        # Format 1 lacks the last fields.
        fields = dict(zip(_TABLE, items(table), strict=False))
        tables.append(_record("table", fields))
    return _record("summary", summary | {"tables": tables})


def _put_serial_parameter_with_its_term(estimates: dict[str, Any], arrays: ArrayReader) -> None:
    """Reorder the errors of a fit from format 1, in which a serial term's parameter followed every term's θ."""
    if estimates.get("parameter_errors") is None:
        return
    errors = estimates["parameter_errors"]["fields"]
    is_last = errors.pop("serial_last", False)
    is_serial = [term["fields"]["dependence_parameters"] is not None for term in items(estimates["terms"])]
    if not (is_last and any(is_serial)):
        return

    thetas = [items(chart)[0] for chart in items(errors["charts"])]
    counts = [arrays.shape(array_number(theta))[0] for theta in thetas]
    old_place = sum(counts)
    new_place = sum(counts[: is_serial.index(True) + 1])
    covariance = arrays.take(array_number(errors["covariance"]))
    require(covariance.shape == (len(covariance),) * 2, "D's errors are no square matrix")
    others = np.delete(np.arange(len(covariance)), old_place)
    order = np.insert(others, new_place, old_place)
    errors["covariance"] = _array(covariance[np.ix_(order, order)], arrays)
    if errors.get("log_sigma") is not None:
        log_sigma = arrays.take(array_number(errors["log_sigma"]))
        require(log_sigma.shape == order.shape, "sigma's slopes do not suit the model")
        errors["log_sigma"] = _array(log_sigma[order], arrays)
