"""Whether every variance has a finite estimate."""

from collections.abc import Iterator

import numpy as np

from glmmcov.engines.post_fit_checks import unbounded_words
from glmmcov.formula import parse
from glmmcov.inference.checks.advice import update_call
from glmmcov.inference.checks.finding import Finding, Subject


def finite_variance(subject: Subject) -> Iterator[Finding]:
    """Yield the finding that the engine made, with the call that drops the terms at fault."""
    design, keys = subject.design, subject.estimates.unbounded
    if design.terms and design.family.has_trials:
        trees = zip(design.terms, parse(design.formula).random, strict=True) if keys else ()
        removed = dict.fromkeys(f" - {tree.source.text}" for term, tree in trees if term.key in keys)
        call = update_call(subject.engine, f". ~ .{''.join(removed)}")
        yield Finding("finite_variance", len(keys), np.nan, bool(keys), unbounded_words(keys), call)
