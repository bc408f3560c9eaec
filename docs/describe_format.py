"""Writes the tables of records in file-format.md from the schema. Run it after any change to the schema."""

import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import NoneType, UnionType

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov import cov, dependence, dist, families
from glmmcov.storage.schema import BY_CLASS, SECTIONS

PAGE = Path(__file__).with_name("file-format.md")
MARK = "<!-- docs/describe_format.py writes the rest of this page. -->\n"
_WORDS = {
    NoneType: "null",
    bool: "boolean",
    int: "integer",
    float: "number",
    str: "text",
    typing.Any: "any value",
    np.ndarray: "array",
    sparse.csr_array: "sparse",
    pd.Index: "index",
    pd.Series: "series",
    pd.DataFrame: "frame",
    families.Family: "a family",
    cov.Structure: "a structure",
    dependence.Dependence: "a dependence",
    dist.Distribution: "a distribution",
}


def type_in_words(annotation):
    """Return what the file calls a type. A class that the file cannot hold is an error."""
    kind = typing.get_origin(annotation) or annotation
    inner = typing.get_args(annotation)
    if kind in _WORDS:
        return _WORDS[kind]
    if kind in BY_CLASS:
        return f"`{BY_CLASS[kind].kind}`"
    if kind in (typing.Union, UnionType):
        return " or ".join(map(type_in_words, inner))
    if kind is typing.Literal:
        return " or ".join(map(repr, inner))
    if kind is tuple and inner[-1] is not Ellipsis:
        return f"({', '.join(map(type_in_words, inner))})"
    if kind in (list, tuple, Sequence):
        return f"list of {type_in_words(inner[0])}"
    if kind in (dict, Mapping):
        return f"dict from {type_in_words(inner[0])} to {type_in_words(inner[1])}"
    raise TypeError(f"The file has no form for a {annotation}. Declare a record for it in glmmcov/storage/schema.")


def default_in_words(field):
    """Return the value of a field that a file leaves out."""
    if field.default is None:
        return "required"
    value = field.default()
    if type(value) in BY_CLASS:
        return f"`{BY_CLASS[type(value)].kind}`, all defaults"
    if isinstance(value, tuple | list | dict | str | np.ndarray) and not len(value):
        return "empty"
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return f'"{value}"' if isinstance(value, str) else str(value)


def describe(record):
    """Return the lines about one kind of record."""
    lines = [f"**`{record.kind}`**. {record.meaning}", ""]
    if record.fields:
        lines += ["| Field | Type | If absent | Meaning |", "|---|---|---|---|"]
        for field in record.fields.values():
            cells = [f"`{field.name}`", type_in_words(field.annotation), default_in_words(field), field.meaning]
            lines.append(f"| {' | '.join(cells)} |")
        lines.append("")
    return lines


def fresh_page():
    """Return the page as it should be."""
    prose = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    lines = [prose + MARK]
    for heading, records in SECTIONS.items():
        lines += [f"### {heading}", ""]
        for record in records:
            lines += describe(record)
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(fresh_page(), encoding="utf-8")
