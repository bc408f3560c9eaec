"""The one check of an argument that counts something, which refuses an absurd size before any work is done."""

from typing import Any

import numpy as np

from glmmcov._memory import require_memory
from glmmcov.errors import ModelError

#: The limit of each count, by its argument's name. docs/limits.md lists them.
MOST = {
    "draws": 10**8,  # these leave 10,000 draws beyond a quantile of 99.99%
    "replications": 10**6,  # each is a fit, so these take hours even for the smallest model
    "simulations": 10**7,  # each is a named column of a table
    "points": 2**24,  # 128 times the most that the sampling engines ever choose
    "probes": 2**16,  # 512 times the most that the iterative solver ever chooses
    "n_jobs": 1024,  # each is a process with a copy of the data
}
# Any other count must still be a length that NumPy can hold.
_MOST_OTHERWISE = 2**63 - 1


def require_count(name: str, value: Any, least: int = 1, most: float | None = None, *, bytes_each: float = 0) -> None:
    """Raise an error unless an argument is a whole number within its limits.

    Parameters
    ----------
    most
        By default the limit in `MOST` for an argument of this name.
    bytes_each
        The memory that each of the things counted will take.
    """
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ModelError(f"{name}= must be a whole number of at least {least}, not {value!r}.")
    most = MOST.get(name, _MOST_OTHERWISE) if most is None else most
    if value > most:
        raise ModelError(f"{name}={_written(value)} is beyond the limit of {most:,}.")
    if bytes_each:
        require_memory(int(value) * float(bytes_each), f"{name}={value:,}", "Ask for fewer.")


def _written(count: Any) -> str:
    """Return a count in full or, if that would fill the line, as a power of ten."""
    return f"{count:,}" if count < 10**24 else f"10**{int(count.bit_length() * np.log10(2))}"
