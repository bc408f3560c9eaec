"""GitHub needs a bar in a table's code to be escaped. This Markdown extension hides the backslash on the site."""

import re

from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor


class _Unescape(Postprocessor):
    def run(self, text: str) -> str:
        return re.sub(r"<table>.*?</table>", lambda table: table[0].replace("\\|", "|"), text, flags=re.DOTALL)


class TableBars(Extension):
    """Takes those backslashes out of a page."""

    def extendMarkdown(self, md: Markdown) -> None:
        """Add the step, after all others."""
        md.postprocessors.register(_Unescape(md), "table_bars", 0)
