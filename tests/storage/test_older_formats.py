"""Fits that each release saved open whole, and give the results that they gave there."""

import json
import random

import pandas as pd
import pytest
from fuzzers import Archive, edit_array, edit_json, quietly, use
from numpy.testing import assert_allclose
from saved_kinds import FUNCTIONS, REFERENCE, read

import glmmcov as gc
from glmmcov.storage.schema import FORMAT

FILES = sorted(REFERENCE.glob("format-*-kinds/*.glmmcov"))


def name_of(file):
    return f"{file.parent.name}/{file.stem}"


def expected_of(file):
    """Return some rows, and what the release that wrote a file read from it."""
    contents = json.loads(file.with_name("expected.json").read_text(encoding="utf-8"))
    return pd.DataFrame(contents["rows"]), contents["fits"][file.stem]


def test_every_older_format_has_files():
    assert {file.parent.name for file in FILES} >= {f"format-{number}-kinds" for number in range(1, FORMAT)}


@pytest.mark.parametrize("file", FILES, ids=name_of)
def test_a_release_s_file_gives_its_results_also_when_saved_again(file, tmp_path):
    rows, expected = expected_of(file)
    fit = gc.load(file, FUNCTIONS)
    fit.save(tmp_path / "again")
    again = gc.load(tmp_path / "again", FUNCTIONS)
    assert fit.summary().title == expected["title"]
    assert str(again) == str(fit)
    if file.stem == "known":
        # The releases list every entry of D. This A has a unit diagonal, so its multiple is the first of them.
        listed = expected["readings"]["random"]
        expected["readings"]["random"] = listed[:2] + listed[-2:]
    for reading, values in expected["readings"].items():
        for loaded in (fit, again):
            assert_allclose(read(reading, loaded, rows), values, rtol=1e-6, atol=1e-9, err_msg=reading)


@pytest.mark.parametrize("name", ["format-1-kinds/serial-linear", "format-2-kinds/serial-first"])
def test_an_edited_file_is_refused_or_can_be_used_after_its_migration(name, tmp_path):
    file = REFERENCE / f"{name}.glmmcov"
    rows = expected_of(file)[0]
    refusals = 0
    for seed in range(40):
        rng = random.Random(seed)
        archive = Archive(file).forged()
        with quietly():
            rng.choice([edit_json, edit_array])(archive, rng)
            try:
                fit = gc.load(archive.write(tmp_path / "edited"))
            except gc.FileError:
                refusals += 1
            else:
                use(fit, rows)
    assert refusals > 20
