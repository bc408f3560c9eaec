"""An extension of Griffe, which reads the docstrings for the API reference: it takes defaults from the signatures.

By itself Griffe shows the first of some choices in braces as the default. And where a docstring describes several
parameters together, it gives them all the type and the default of the first.
"""

import re
from typing import Any

import griffe


class TrueDefaults(griffe.Extension):
    """Gives each documented parameter the type and the default of its signature, unless the docstring states them."""

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        """Mend the docstring of a function or a method."""
        _mend(func)

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        """Mend the docstring of a class, which describes its constructor."""
        _mend(cls)


def _mend(documented: griffe.Function | griffe.Class) -> None:
    docstring = documented.docstring
    if docstring is None:
        return
    stated: dict[str, str] = {}  # what follows each name on a line such as "exposure, lgd : float, default 1"
    for names, words in re.findall(r"^([\w, *]+) : (.*)", docstring.value, re.MULTILINE):
        stated = dict.fromkeys(names.split(", "), words) | stated  # the parameters stand before the attributes

    for section in docstring.parsed:
        if section.kind is not griffe.DocstringSectionKind.parameters:
            continue
        for described in section.value:
            if described.name not in documented.parameters:
                continue
            declared = documented.parameters[described.name]
            if "default" not in stated.get(described.name, ""):
                described.value = None if described.name.startswith("*") else declared.default
            if described.name not in stated:
                described.annotation = declared.annotation
