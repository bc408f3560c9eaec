"""A damaged or edited file is a FileError on loading, before anything large is built."""

import io
import json
import tracemalloc
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from fuzzers import CONTENTS, MODELS, Archive, fuzz_file, saved_fit
from simulated import simulate

import glmmcov as gc
from glmmcov.storage import arrays
from glmmcov.storage.consistency.structures import check_structure
from glmmcov.storage.values import Damaged

MEGABYTE = 2**20


@pytest.fixture
def path(tmp_path):
    return tmp_path / "edited"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """For each model, its file and some rows."""
    paths = [tmp_path_factory.mktemp("saved") / "fit" for _ in MODELS]
    return [(path, saved_fit(number, path)) for number, path in enumerate(paths)]


def member_of(archive, kind, field):
    return f"{archive.fields(kind)[0][field]['parts'][0]}.npy"


def header(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return file.getvalue()


def write_deflated(archive, path, name, chunks, method=zipfile.ZIP_DEFLATED):
    if name != CONTENTS:
        archive.sign({other: [data] for other, data in archive.members.items()} | {name: chunks})
    with zipfile.ZipFile(path, "w", method) as new:
        for other, data in {CONTENTS: json.dumps(archive.contents).encode(), **archive.members, name: None}.items():
            with new.open(other, "w") as member:
                member.writelines(chunks if other == name else [data])
    return path


def assert_refused_cheaply(path, words, megabytes=20):
    tracemalloc.start()
    try:
        with pytest.raises(gc.FileError, match=words):
            gc.load(path)
        assert tracemalloc.get_traced_memory()[1] < megabytes * MEGABYTE
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("number", range(len(MODELS)))
def test_random_edits(number, saved, path):
    opened = [fuzz_file(*saved[number], seed, path) for seed in range(60 * number, 60 * number + 60)]
    assert sum(opened) < len(opened) / 2


def test_a_changed_number_is_seen_by_the_digest(saved, path):
    archive = Archive(saved[0][0])
    assert gc.load(archive.write(path)).nobs == 200
    archive.put_array(member_of(archive, "estimates", "beta"), np.zeros(4))
    assert_refused_cheaply(archive.write(path), "changed since it was saved")
    del archive.contents["digest"]
    assert_refused_cheaply(archive.write(path), "no digest")


def test_a_header_must_agree_with_its_member(saved, path):
    archive = Archive(saved[0][0]).forged()
    archive.members["0.npy"] = header((10**11,))
    assert_refused_cheaply(archive.write(path), "not of the size that it claims")


@pytest.mark.parametrize(
    ("kind", "field"), [("estimates", "vcov"), ("row summary", "moments"), ("term estimates", "factor")]
)
def test_a_bomb_in_place_of_an_array_is_not_inflated(kind, field, saved, path):
    archive = Archive(saved[0][0]).forged()
    chunks = [header((2, 32 * MEGABYTE // 16)), *[bytes(MEGABYTE)] * 32]
    assert_refused_cheaply(write_deflated(archive, path, member_of(archive, kind, field), chunks), "does not suit")


def test_other_bombs_and_members(saved, path, monkeypatch):
    archive, zeros = Archive(saved[0][0]).forged(), [header((4 * MEGABYTE,)), *[bytes(MEGABYTE)] * 32]
    spare = len(archive.members)
    assert_refused_cheaply(write_deflated(archive, path, CONTENTS, [b" " * MEGABYTE] * 100), "far larger")
    assert_refused_cheaply(write_deflated(archive, path, CONTENTS, [b"[", b"[]," * MEGABYTE, b"0]"]), "far larger")
    assert_refused_cheaply(write_deflated(archive, path, CONTENTS, [b"[" * 100_000]), "damaged")
    assert_refused_cheaply(write_deflated(archive, path, "../other", [b""]), "no part of a fit")
    assert_refused_cheaply(write_deflated(archive, path, "0.npy", [b""], zipfile.ZIP_BZIP2), "another way")
    assert_refused_cheaply(write_deflated(archive, path, f"{spare}.npy", zeros), "belongs to nothing")
    monkeypatch.setattr(arrays, "_ALLOWANCE", MEGABYTE)
    archive.set(
        "expression", "variables", {"$": "dict", "parts": [["_variable_a"], [{"$": "array", "parts": [spare]}]]}
    )
    assert_refused_cheaply(write_deflated(archive, path, f"{spare}.npy", zeros), "far larger")


def test_honest_fits_that_compress_well_open(path, monkeypatch):
    monkeypatch.setattr(arrays, "_ALLOWANCE", MEGABYTE // 4)
    data = simulate("poisson", "log", n=1200, level=3).assign(unit=lambda d: d.index % 400)
    table = np.zeros((2, 100_000))  # noqa: F841
    fit = gc.glmer("y ~ 0 + C(unit) + offset(x * table[0, 0])", data, "poisson")
    fit.save(path)
    pd.testing.assert_frame_equal(gc.load(path).vcov, fit.vcov, check_exact=True)


def test_labels_that_compress_well_are_stored_so_that_they_open(path):
    data = simulate("poisson", "log").assign(g=lambda d: d["g"].map(lambda k: "," * 100_000 + str(k)))
    fit = gc.glmer("y ~ x + (1 | g)", data, "poisson")
    fit.save(path)
    pd.testing.assert_frame_equal(gc.load(path).ranef["g"], fit.ranef["g"])


@pytest.mark.parametrize(
    ("number", "kind", "field", "value", "words"),
    [
        (2, "cov cholesky", "ar", "I(open('marker', 'w'))", "no tables"),
        (1, "cov factors", "rank", 10**9, "parameters|factors"),
        (4, "cov known", "width", 10**5, "other levels"),
        (3, "network", "term", 4, "of no term"),
        (0, "matrix", "n_rows", 10**12, "cells"),
        (0, "design", "partitions", "x", "the field 'partitions', which this version lacks"),
        (0, "estimates", "loglik", "x", "'loglik' of its estimates has the wrong type"),
        (0, "term", "labels", [], "'labels' of its term has the wrong type"),
        (0, "term", "periods", {"$": "time", "parts": ["2020-01-01T00:00Z", "dateutil//marker"]}, "time zone"),
        (0, "term", "periods", {"$": "decimal", "parts": ["1e999999999"]}, "digits"),
    ],
)
def test_the_error_gives_the_cause(number, kind, field, value, words, saved, path):
    archive = Archive(saved[number][0]).forged()
    archive.set(kind, field, value)
    assert_refused_cheaply(archive.write(path), words)


@pytest.mark.parametrize(
    ("rows", "columns", "entry", "words"),
    [
        ("abc", "ab", 1.0, "not square"),
        ("abc", "acb", 1.0, "not square"),
        ("abb", "abb", 1.0, "not square"),
        ("abc", "abc", "x", "no numbers"),
        ("abc", "abc", np.nan, "no numbers"),
        ("acd", "acd", 1.0, "lacks a level"),
    ],
)
def test_the_whole_of_a_known_matrix_must_suit_its_term(rows, columns, entry, words):
    structure = gc.cov.known(pd.DataFrame(np.eye(3), list("abc"), list("abc"))).over(pd.Index(list("ab")), 1)
    check_structure(structure, 2, 2)
    with pytest.raises(Damaged, match=words):
        check_structure(replace(structure, listed=pd.DataFrame(entry, list(rows), list(columns))), 2, 2)


def test_a_field_with_a_default_may_be_missing(saved, path):
    archive = Archive(saved[0][0]).forged()
    del archive.fields("trace")[0]["points"]
    assert gc.load(archive.write(path)).trace.points == 0
