"""The JSON of formats 1 and 2, in which a record's one part is a dictionary of its fields."""

from typing import Any

from glmmcov.storage.values import require


def entries(dictionary: Any) -> dict[str, Any]:
    """Return the JSON of a dictionary's values, by key."""
    require(dictionary["$"] == "dict", "a record has no fields")
    return dict(zip(*dictionary["parts"], strict=True))


def fields_of(record: Any) -> dict[str, Any]:
    """Return the JSON of a record's fields, by name."""
    (dictionary,) = record["parts"]
    return entries(dictionary)


def as_parts(fields: dict[str, Any]) -> list[Any]:
    """Return the parts of a record that has some fields."""
    return [{"$": "dict", "parts": [list(fields), list(fields.values())]}]


def items(sequence: Any) -> list[Any]:
    """Return the JSON of the items in a list or a tuple."""
    if isinstance(sequence, list):
        return sequence
    require(sequence["$"] == "tuple", "it has another value in place of a list")
    return sequence["parts"]


def array_number(array: Any) -> int:
    """Return the number of the member that holds an array."""
    require(array["$"] == "array", "it has another value in place of an array")
    (number,) = array["parts"]
    return number
