"""The JSON of each older format, turned into that of the next."""

from collections.abc import Callable
from typing import Any


def _fields(record: Any) -> tuple[list[str], list[Any]]:
    """Return the names and the values of a record's fields, which may be changed in place."""
    names, values = record["parts"][0]["parts"]
    return names, values


def _pop(record: Any, name: str) -> Any:
    names, values = _fields(record)
    value = values.pop(names.index(name))
    names.remove(name)
    return value


def _from_1(fit: Any) -> Any:
    """A family has a vector of parameters, and the errors of D are the estimates' and not the saved sums'."""
    parts = dict(zip(*fit["parts"], strict=True))
    for record in (parts["design"], parts["estimates"]):
        family = dict(zip(*_fields(record), strict=True))["family"]
        if family["$"] == "own family":
            family["parts"][1] = [] if family["parts"][1] is None else [family["parts"][1]]
    names, values = _fields(parts["estimates"])
    if "charts" in _fields(sums := values[names.index("kept")])[0]:
        spread = [*(_pop(sums, name) for name in ("charts", "spread", "log_sigma")), True]
        fields = {"$": "dict", "parts": [["charts", "covariance", "log_sigma", "serial_last"], spread]}
        values[names.index("spread")] = None if spread[0] is None else {"$": "spread", "parts": [fields]}
    return fit


MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: _from_1}
