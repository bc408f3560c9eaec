"""Cross every kind of model with every use of a fit, and compare every pair of spellings that must agree.

    python benchmarks/all_combinations.py [cells | relations] [word ...]

With words, only the cases whose name, "kind / use" or "kind / relation", holds one of them are run. The lists are in
tests/combinations. The exit status is 1 after a crash, a difference, or a refusal that `holes.py` does not list.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from combinations.cells import cross
from combinations.holes import is_known_hole
from combinations.identities import IDENTITIES
from combinations.kinds import KINDS
from combinations.relations import RELATIONS
from combinations.uses import USES


def chosen(entries, words):
    """Yield the name, the kind and the entry of each pairing that the words ask for."""
    for kind in KINDS:
        for entry in entries:
            name = f"{kind.name} / {entry.name}"
            if not words or any(word in name for word in words):
                yield name, kind, entry


def run_cells(words):
    """Print each hole and crash, and return the number of faults."""
    verdicts = Counter()
    faults = 0
    for name, kind, use in chosen(USES, words):
        cell = cross(kind, use)
        verdicts[cell.verdict] += 1
        faults += cell.is_fault
        if cell.verdict not in ("works", "meaningless"):
            print(f"{cell.verdict}: {name}: {cell.message[:160]}", flush=True)
        elif is_known_hole(kind, use):
            print(f"no hole, though holes.py lists it: {name}", flush=True)
            faults += 1
    print("Cells:", ", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common()))
    return faults


def run_relations(words):
    """Print each difference, and return their number."""
    comparisons = 0
    faults = 0
    for name, kind, relation in chosen(RELATIONS + IDENTITIES, words):
        if kind.loaded or not relation.applies(kind):
            continue
        try:
            found = relation.differences(kind)
        except Exception as error:
            found = {"crash": f"{type(error).__name__}: {error}"[:200]}
        comparisons += len(found)
        for use, fault in found.items():
            if fault:
                print(f"differs: {name} / {use}: {fault}", flush=True)
                faults += 1
    print(f"Relations: {faults} of {comparisons} comparisons differ")
    return faults


def main(words):
    warnings.simplefilter("ignore")
    parts = {"cells": run_cells, "relations": run_relations}
    if words and words[0] in parts:
        return parts[words[0]](words[1:])
    return run_cells(words) + run_relations(words)


if __name__ == "__main__":
    sys.exit(int(main(sys.argv[1:]) > 0))
