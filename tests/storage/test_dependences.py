"""Every kind of dependence is saved once and opens whole, and a forged one is refused or harmless."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from fuzzers import Archive, fuzz_file
from saved_kinds import ACROSS, KINDS, fit_kind, make_panel

import glmmcov as gc

DATA = make_panel()
ROWS = DATA.iloc[[0, 40, 107]]


@dataclass(frozen=True)
class Line(gc.dependence.Dependence):
    """Each replicate is tied to the next, in the order of their labels."""

    name = "line"
    parameters = (gc.dependence.Parameter("tie", gc.dependence.SHARE),)
    count: int = 0
    direction: int = 1

    def over(self, levels):
        order = np.argsort(levels)[:: self.direction]
        return gc.dependence.Replicates(levels[order], np.argsort(order), replace(self, count=len(levels)))

    @property
    def pattern(self):
        places = np.arange(self.count)
        return np.append(places, places[:-1]), np.append(places, places[1:])

    def entries(self, searched):
        tie = gc.dependence.SHARE.value(searched[0])
        return np.append(np.ones(self.count), np.full(self.count - 1, -tie / 2))


def assert_same(loaded, fit):
    assert str(loaded) == str(fit)
    pd.testing.assert_frame_equal(loaded.tidy("random"), fit.tidy("random"))
    pd.testing.assert_frame_equal(loaded.predict(ROWS, se=True), fit.predict(ROWS, se=True), rtol=1e-8)
    for key in fit.ranef:
        pd.testing.assert_frame_equal(loaded.ranef[key], fit.ranef[key])


@pytest.mark.parametrize("name", [*ACROSS, "two-serial"])
def test_a_dependence_opens_whole_and_resists_edits(name, tmp_path):
    path = tmp_path / "fit"
    fit = fit_kind(*KINDS[3][name], DATA)
    fit.save(path)
    gc.load(path).save(path)
    assert_same(gc.load(path), fit)
    archive = Archive(path)
    kinds = [node[key] for node, key in archive.places() if key == "$" and node[key].startswith("dependence")]
    assert len(kinds) == len(fit.varcorr)
    opened = [fuzz_file(path, ROWS, seed, tmp_path / "edited") for seed in range(20)]
    assert not all(opened)


def test_a_users_dependence_is_passed_by_its_name(tmp_path):
    path = tmp_path / "fit"
    line = Line()
    fit = gc.glmer("y ~ x + (1 | year, across=line)", DATA.sample(frac=1, random_state=0), "gaussian")
    fit.save(path)
    assert_same(gc.load(path, {"line": line}), fit)
    with pytest.raises(gc.FileError, match=r"functions=\{'line'"):
        gc.load(path)
    with pytest.raises(gc.FileError, match="other replicates"):
        gc.load(path, {"line": Line(direction=-1)})
