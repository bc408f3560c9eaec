"""A hook for MkDocs. In a table's code, GitHub needs a bar to be escaped, and MkDocs would show the backslash."""

import re


def on_page_content(html: str, **_: object) -> str:
    """Return a page without those backslashes."""
    return re.sub(r"<table>.*?</table>", lambda table: table[0].replace("\\|", "|"), html, flags=re.DOTALL)
