"""From format 1, of version 0.1.0, to format 2."""

from typing import Any

from glmmcov.storage.arrays import ArrayReader
from glmmcov.storage.migrations.old_json import as_parts, entries, fields_of


def migrate(contents: dict[str, Any], arrays: ArrayReader) -> None:
    """Give a user's family a vector of parameters, and move the errors of D from the sums to the estimates."""
    fit = entries(contents["fit"])
    design = fields_of(fit["design"])
    estimates = fields_of(fit["estimates"])
    for family in (design["family"], estimates["family"]):
        if family["$"] == "own family":
            name, parameter = family["parts"]
            family["parts"] = [name, [] if parameter is None else [parameter]]

    sums = fields_of(estimates["kept"])
    spread = {"charts": sums.pop("charts"), "covariance": sums.pop("spread"), "log_sigma": sums.pop("log_sigma")}
    estimates["kept"]["parts"] = as_parts(sums)
    if spread["charts"] is not None:
        estimates["spread"] = {"$": "spread", "parts": as_parts(spread | {"serial_last": True})}
    fit["estimates"]["parts"] = as_parts(estimates)
