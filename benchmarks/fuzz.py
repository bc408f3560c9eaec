"""Fuzz the loader and the formula parser under a 4 GB cap: python benchmarks/fuzz.py [cases] [first seed].

A fault is any exception that is not ours, an edit that goes unseen, or a case that takes over ten seconds.
"""

import resource
import signal
import sys
import tempfile
import time
import traceback
from functools import partial
from pathlib import Path

import harness

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import fuzzers
from simulated import simulate

CASES = int(sys.argv[1]) if len(sys.argv) > 1 else 5000
FIRST = int(sys.argv[2]) if len(sys.argv) > 2 else 1000


class TooSlow(BaseException):
    """No `Exception`, so that the package cannot take it for a fault of the input."""


def too_slow(*_):
    raise TooSlow


def run(name, case):
    accepted, faults, slowest = 0, 0, 0.0
    for seed in range(FIRST, FIRST + CASES):
        start = time.perf_counter()
        signal.alarm(10)
        try:
            accepted += case(seed)
        except (Exception, TooSlow) as error:
            faults += 1
            print(f"{name}, seed {seed}:", *traceback.format_exception(error, limit=-3, chain=False), file=sys.stderr)
        signal.alarm(0)
        slowest = max(slowest, time.perf_counter() - start)
    return {"target": name, "cases": CASES, "accepted": accepted, "faults": faults, "slowest, s": f"{slowest:.2f}"}


resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
signal.signal(signal.SIGALRM, too_slow)
data, table = simulate("poisson", "log", n=120), []
with tempfile.TemporaryDirectory() as folder:
    original, edited = Path(folder, "original"), Path(folder, "edited")
    for number, (formula, *_) in enumerate(fuzzers.MODELS):
        rows = fuzzers.saved_fit(number, original)
        table.append(run(formula.replace("|", "\\|"), partial(fuzzers.fuzz_file, original, rows, path=edited)))
table.append(run("formulas", lambda seed: fuzzers.fuzz_formula(fuzzers.random_formula(seed), data)))
harness.print_table(table)
sys.exit(any(row["faults"] for row in table))
