"""Prints the dependencies in pyproject.toml, with those of any extras named. With --oldest, each is at its minimum."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
requirements = list(project["dependencies"])
for argument in sys.argv[1:]:
    if argument != "--oldest":
        requirements += project["optional-dependencies"][argument]
for requirement in requirements:
    print(re.sub(r">=([^,]+).*", r"==\1", requirement) if "--oldest" in sys.argv else requirement)
