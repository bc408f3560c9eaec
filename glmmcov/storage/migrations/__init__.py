"""The JSON of each older format, turned into that of the next.

A migration knows two formats and none of the package's classes, so it never changes once its format is released.
It changes the contents in place, and what it leaves is checked as any file is.
"""

from collections.abc import Callable
from typing import Any

from glmmcov.storage.arrays import ArrayReader
from glmmcov.storage.migrations import from_1, from_2

#: By the number of the format that each reads.
MIGRATIONS: dict[int, Callable[[dict[str, Any], ArrayReader], None]] = {1: from_1.migrate, 2: from_2.migrate}
