"""Text that survives a narrow encoding, such as the cp1252 of redirected output on Windows.

The package's own words are ASCII. The user's labels may be anything, and are spelled out only where they must be.
"""

import sys
from collections.abc import Callable


def backslashed(char: str) -> str:
    """Return a character as Python escapes it."""
    return ascii(char)[1:-1]


def encodable(text: str, encoding: str | None = None, spell: Callable[[str], str] = backslashed) -> str:
    """Return text with `spell` applied to each character that an encoding lacks, by default standard output's."""
    encoding = encoding or _output_encoding()
    if _can_encode(text, encoding):
        return text
    return "".join(char if _can_encode(char, encoding) else spell(char) for char in text)


def is_encoding(name: object) -> bool:
    """Return whether Python can encode text by this name."""
    if not isinstance(name, str):
        return False
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        return False
    return True


def _output_encoding() -> str:
    name = getattr(sys.stdout, "encoding", None)  # a program with no console has no stream, and StringIO no encoding
    return str(name) if is_encoding(name) else "utf-8"


def _can_encode(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except UnicodeError:
        return False
    return True
