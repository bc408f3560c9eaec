"""Whether every variance has a finite estimate."""

from collections.abc import Iterator

import numpy as np

from glmmcov.engines.post_fit_checks import unbounded_words
from glmmcov.formula import parse
from glmmcov.inference.checks.advice import update_call
from glmmcov.inference.checks.finding import Finding, Subject


def finite_variance(subject: Subject) -> Iterator[Finding]:
    """Yield the finding that the engine made, with the call that drops the terms at fault."""
    design = subject.design
    keys = subject.estimates.unbounded
    if not (keys or (design.terms and design.family.has_trials)):
        return
    texts = []
    if keys:
        trees = parse(design.formula).random  # the terms of ziformula= come after these
        texts = [tree.source.text for term, tree in zip(design.terms, trees, strict=False) if term.key in keys]
    change = " - ".join([". ~ .", *dict.fromkeys(texts)])
    call = update_call(subject.engine, change) if texts else update_call(subject.engine, ziformula="~ 1")
    yield Finding("finite_variance", len(keys), np.nan, bool(keys), unbounded_words(keys), call)
