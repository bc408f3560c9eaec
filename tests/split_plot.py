"""An unbalanced split plot, the models of reference/make_means.R, and what R gives for them."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import glmmcov as gc
from glmmcov.errors import silenced

DATA = pd.read_csv(Path(__file__).parent / "reference" / "means.csv")
GAP = DATA.query("not (a == 'a3' and b == 'b2')")
R = json.loads((Path(__file__).parent / "reference" / "means.json").read_text())
MODELS = {
    "split": ("y ~ a * b + x + (1 | block) + (1 | block:b)", DATA),
    "gap": ("y ~ a * b + x + (1 | block) + (1 | block:b)", GAP),
    "slopes": ("y ~ a * x + b + (x | block)", DATA),
    "three": ("y ~ a * b * factor(flag) + (1 | block)", GAP),
    "single": ("y ~ b + (1 | block) + (1 | block:b)", DATA),
    "singular": ("y ~ a + b + (flag | block) + (1 | size)", DATA),
    "transformed": ("y ~ a * poly(x, 2) + log(size) + flag + factor(dose) + (1 | block)", DATA),
    "nested": ("y ~ a + b + b:site + (1 | block)", DATA),
    "weighted": ("y ~ a + b + x + (1 | block)", DATA),
    "counts": ("count ~ a + b + x + offset(log(size)) + (1 | block)", DATA, "poisson"),
    "shares": ("cbind(hits, size - hits) ~ a * b + x + (1 | block)", DATA, "binomial"),
}


def quietly(formula, data=DATA, family="gaussian", **options):
    with silenced():
        return gc.glmer(formula, data, family, **options)


@cache
def fitted(name):
    return quietly(*MODELS[name], weights="w" if name == "weighted" else None)


def assert_columns(table, expected, rtol, atol=1e-9):
    for name, values in expected.items():
        found = np.minimum(table[name], 1e300)  # JSON has no infinity
        np.testing.assert_allclose(found, np.array(values, dtype=float).ravel(), rtol, atol, err_msg=name)
