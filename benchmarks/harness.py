"""What the benchmark scripts share: the workloads, timing, memory and tables."""

import platform
import time
import tracemalloc
import warnings
from pathlib import Path

SHARED = Path(__file__).resolve().parents[2] / "shared"


def quietly(task, *arguments, **options):
    from glmmcov import GlmmcovWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GlmmcovWarning)
        return task(*arguments, **options)


def race(tasks, repeats=3):
    """Run the tasks in turn, so that they share any noise, and return each one's best time and last result."""
    seconds, results = {name: [] for name in tasks}, {}
    for _ in range(repeats):
        for name, task in tasks.items():
            start = time.perf_counter()
            results[name] = task()
            seconds[name].append(time.perf_counter() - start)
    return {name: min(times) for name, times in seconds.items()}, results


def extra_megabytes(task):
    """The most memory that a task holds at once. Resident memory would hide what earlier work had freed."""
    tracemalloc.start()
    try:
        task()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def hardware():
    info = Path("/proc/cpuinfo")
    models = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    return f"{len(models)} x {models[0]}" if models else platform.processor()


def print_table(rows):
    """Print dicts as a Markdown table."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    print("| " + " | ".join(columns) + " |")
    print("|" + "---|" * len(columns))
    for row in rows:
        print("| " + " | ".join(str(row.get(name, "")) for name in columns) + " |")
    print(flush=True)
