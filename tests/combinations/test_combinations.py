"""A sample of the combinations that touches every kind, use and relation.

benchmarks/all_combinations.py runs them all.
"""

import zlib

import pytest
from combinations.cells import cross, is_meaningful
from combinations.holes import HOLES, is_known_hole
from combinations.identities import IDENTITIES
from combinations.kinds import KIND_NAMED, KINDS, NEEDS
from combinations.relations import RELATIONS
from combinations.uses import USE_NAMED, USES

pytestmark = pytest.mark.filterwarnings("ignore::glmmcov.GlmmcovWarning")


def cost(kind, entry):
    """Return how many of the things that take time a pair has."""
    has_many_parameters = "cov=" in kind.random or "serial=" in kind.random or "across=" in kind.random
    has_several_predictors = kind.family == "multinomial" or "smooths" not in kind.lacks
    return kind.slow + has_many_parameters + has_several_predictors + getattr(entry, "slow", False)


def sample(pairs, each_first, each_second):
    """Pick some pairs for each first member and some for each second one.

    The cheap pairs come first. Among them a hash of the names decides, so a new entry hardly moves the others' choice.
    """
    ranked = sorted(pairs, key=lambda pair: (cost(*pair), zlib.crc32(f"{pair[0].name} / {pair[1].name}".encode())))
    chosen = {}
    for side, count in enumerate([each_first, each_second]):
        for name in {pair[side].name for pair in pairs}:
            for pair in [pair for pair in ranked if pair[side].name == name][:count]:
                chosen[f"{pair[0].name} / {pair[1].name}"] = pair
    return [pytest.param(*chosen[name], id=name) for name in sorted(chosen)]


def quick_cells():
    pairs = [(kind, use) for kind in KINDS for use in USES if not (kind.slow and use.slow)]
    return sample([pair for pair in pairs if is_meaningful(*pair) and not is_known_hole(*pair)], 1, 1)


def quick_pairs(relations, each_relation):
    kinds = [kind for kind in KINDS if not kind.loaded and not kind.slow]
    return sample(
        [(kind, relation) for kind in kinds for relation in relations if relation.applies(kind)], 0, each_relation
    )


def refused_cells():
    pairs = [(kind, use) for kind in KINDS for use in USES if not kind.slow]
    return sample([pair for pair in pairs if not is_meaningful(*pair)], 0, 1)


@pytest.mark.parametrize(("kind", "use"), quick_cells())
def test_a_use_works(kind, use):
    cell = cross(kind, use)
    assert cell.verdict == "works", cell.message


@pytest.mark.parametrize(("kind", "use"), refused_cells())
def test_a_meaningless_use_does_not_crash(kind, use):
    cell = cross(kind, use)
    assert cell.verdict == "meaningless", cell.message


@pytest.mark.parametrize(("kind", "relation"), quick_pairs(RELATIONS, 1) + quick_pairs(IDENTITIES, 1))
def test_results_agree(kind, relation):
    faults = {use: fault for use, fault in relation.differences(kind).items() if fault}
    assert not faults


def test_the_lists_are_sound():
    assert len(KIND_NAMED) == len(KINDS)
    assert len(USE_NAMED) == len(USES)
    for kind in KINDS:
        assert kind.lacks <= set(NEEDS), kind.name
    for use in USES:
        assert set(use.needs) <= set(NEEDS), use.name
    for use_name, kind_names in HOLES.items():
        assert use_name in USE_NAMED
        assert set(kind_names) <= set(KIND_NAMED)
