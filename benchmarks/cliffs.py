"""Time every kind of model in tests/combinations with its summary, beside the plain binomial on as many rows.

    python benchmarks/cliffs.py [--rows 1000 100000] [--only KIND ...]

The panel of the tests grows by having more firms. A kind that names a map, a pedigree or places keeps that one's thirty
firms, which then have more rows each; `scale.py` times large ones. Times are the processor's, on one thread. Each fit
is stopped at a limit, so the whole takes under ten minutes. It needs a Unix, for that timer.
"""

import argparse
import math
import signal
import statistics
import sys
import time
from pathlib import Path
from unittest import mock

import harness
from threadpoolctl import threadpool_limits

import glmmcov as gc

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from combinations import panel
from combinations.kinds import KIND_NAMED

PLAIN = "binary"
# A kind that takes this many times as long as the plain binomial is a cliff.
CLIFF = 10
# A fit is stopped at this multiple of the plain binomial's time.
LIMIT = 30
# The tests build a matrix of sampling variances densely, which beyond so many rows takes gigabytes.
MOST_IN_A_MATRIX = 10_000


class OutOfTime(BaseException):
    """It is no `Exception`, so that nothing in the fit takes it for a failed step."""


def stop(*_):
    raise OutOfTime


def panel_of(rows):
    with mock.patch.object(panel, "FIRMS", math.ceil(rows / panel.YEARS)):
        return panel.make_panel()


def summarised(kind, data):
    if "across=" in kind.random:
        data = data.assign(firm=data["firm"] % panel.FIRMS)
    fit = kind.given(progress=False).fit(data).fit
    str(fit)
    return fit


def timed(kind, data, limit=0):
    """Return the seconds for a fit and its summary, and any remark. A limit of zero is none."""
    start = time.process_time()
    signal.setitimer(signal.ITIMER_PROF, limit)
    try:
        remark = "" if harness.quietly(summarised, kind, data).converged else "did not converge"
    except OutOfTime:
        remark = "stopped"
    except gc.GlmmcovError as error:
        remark = type(error).__name__
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return time.process_time() - start, remark


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="*", type=int, default=[1000, 100_000])
    parser.add_argument("--only", nargs="*", default=list(KIND_NAMED), choices=list(KIND_NAMED), metavar="KIND")
    args = parser.parse_args()
    signal.signal(signal.SIGPROF, stop)

    table = {name: {"Kind": name} for name in args.only}
    for rows in args.rows:
        data = panel_of(rows)
        plain = statistics.median(timed(KIND_NAMED[PLAIN], data)[0] for _ in range(5))
        cliffs = []
        for name in args.only:
            if rows > MOST_IN_A_MATRIX and callable(KIND_NAMED[name].options.get("sampling_variance")):
                table[name][f"{rows:,} rows"] = "not run"
                continue
            seconds, remark = timed(KIND_NAMED[name], data, LIMIT * plain)
            if seconds < 1 and rows == args.rows[0]:  # the first time may have paid for imports
                seconds, remark = timed(KIND_NAMED[name], data, LIMIT * plain)
            table[name][f"{rows:,} rows"] = f"{seconds / plain:.1f} {remark}".strip()
            if seconds > CLIFF * plain:
                cliffs.append(name)
        print(
            f"On {rows:,} rows the plain binomial takes {plain:.3f} s. Over {CLIFF} times that: {', '.join(cliffs)}\n"
        )
    harness.print_table(list(table.values()))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
