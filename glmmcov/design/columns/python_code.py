"""The code in a formula as a Python tree, although its names and R's operators need not be Python."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass

from glmmcov.design.columns.r_functions import R_FUNCTIONS

_STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_WORD = re.compile(
    rf"`(?P<quoted>[^`]+)`|{_STRING}|\^|(?P<word>(?<![\w.)\]])(?:\w+:::?(?=[\w.]+\())?[\w.\u0300-\u036f]+)", re.DOTALL
)
_NUMBER = re.compile(r"(\d[\d_]*\.?\d*|\.\d+)([eEjxob].*)?")
_PLACEHOLDER = re.compile(rf"{_STRING}|_placeholder_\d+| \*\* ", re.DOTALL)
_PACKAGES = ("base", "stats", "splines", "lme4")
_CONSTANTS = ("True", "False", "None")


@dataclass(frozen=True)
class Code:
    """Parsed code, in which a placeholder stands for each name that Python would refuse or alter.

    Attributes
    ----------
    columns, functions
        What each placeholder means.
    spellings
        How each was written.
    has_carets
        Whether powers were written as in R.
    """

    tree: ast.Expression
    columns: dict[str, str]
    functions: dict[str, str]
    spellings: dict[str, str]
    has_carets: bool

    @classmethod
    def parse(cls, text: str, columns: Collection[str]) -> "Code":
        """Return the parsed code, or raise SyntaxError. A keyword is taken for a column only where it must be."""
        try:
            return cls._parse(text, columns, keywords=("yield", "await"))
        except SyntaxError:
            return cls._parse(text, columns, keywords=set(keyword.kwlist).difference(_CONSTANTS))

    @classmethod
    def _parse(cls, text: str, columns: Collection[str], keywords: Collection[str]) -> "Code":
        found: dict[str, str] = {}
        functions: dict[str, str] = {}
        spellings: dict[str, str] = {}

        def placeholder(meanings: dict[str, str], meaning: str, spelling: str) -> str:
            name = f"_placeholder_{len(spellings)}"
            meanings[name], spellings[name] = meaning, spelling
            return f" {name} "

        def replace(match: re.Match[str]) -> str:
            if name := match["quoted"]:
                return placeholder(found, name, match[0])
            word, after = match["word"], text[match.end() : match.end() + 20].lstrip()
            if not word or _NUMBER.fullmatch(word):
                return "**" if match[0] == "^" else match[0]
            package, _, name = word.replace(":::", "::").rpartition("::")
            if after.startswith("(") and (package in _PACKAGES or ("." in word and word in R_FUNCTIONS)):
                return placeholder(functions, name, word)
            if re.match("=[^=]", after):  # an argument's name, such as Boundary.knots
                return word.replace(".", "_")
            # The longest start that names a column: in Sepal.Length.abs() that is Sepal.Length.
            parts = word.split(".")
            for count in range(len(parts) - after.startswith("("), 0, -1):
                name = ".".join(parts[:count])
                if name in columns and (name in keywords or not (_is_python(name) or keyword.iskeyword(name))):
                    return placeholder(found, name, name) + word[len(name) :]
            return word

        tree = ast.parse(f"({_WORD.sub(replace, text)})", mode="eval")
        return cls(tree, found, functions, spellings, any(match[0] == "^" for match in _WORD.finditer(text)))

    @property
    def name(self) -> str:
        """The code with uniform spacing and quotes, so that a term has one name however it was typed."""
        written = self.spellings | ({" ** ": "^"} if self.has_carets else {})
        return _PLACEHOLDER.sub(lambda match: written.get(match[0], match[0]), ast.unparse(self.tree))


def _is_python(name: str) -> bool:
    """Return whether Python reads a name as a variable of just that spelling."""
    return name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name)
