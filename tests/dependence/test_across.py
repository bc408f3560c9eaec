"""Maps, pedigrees, known matrices and distances: their K against dense definitions, and the inputs that people have."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from relatives import random_pedigree, relationships
from scipy import sparse

import glmmcov as gc
from glmmcov.dependence import ancestry, car, exponential, known, matern, pedigree

PAIRS = pd.DataFrame({"a": [1, 2, 2, 10, 7], "b": [2, 3, 10, 3, 7]})
REGIONS = [1, 2, 3, 7, 10]
ADJACENCY = np.array([[0, 1, 0, 0, 0], [1, 0, 1, 0, 1], [0, 1, 0, 0, 1], [0, 0, 0, 0, 0], [0, 1, 1, 0, 0]])
PLACES = pd.DataFrame(np.random.default_rng(0).uniform(size=(7, 2)), columns=["x", "y"])
DISTANCES = np.linalg.norm(PLACES.to_numpy()[:, None] - PLACES.to_numpy(), axis=-1)
FAMILY = random_pedigree(np.random.default_rng(1), 40)


def leroux(share):
    return np.linalg.inv(share * (np.diag(ADJACENCY.sum(axis=1)) - ADJACENCY) + (1 - share) * np.eye(5))


def matrix_of(dependence):
    return dependence.at().times_covariance(np.eye(dependence.size))


DEFINITIONS = {
    "car": (car(PAIRS), lambda values: leroux(values["lambda"])),
    "pedigree": (pedigree(FAMILY), lambda _: relationships(FAMILY).to_numpy()),
    "known": (known(leroux(0.5), labels=REGIONS), lambda _: leroux(0.5)),
    "precision": (known(precision=sparse.csr_array(np.linalg.inv(leroux(0.5))), labels=REGIONS), lambda _: leroux(0.5)),
    "exponential": (exponential(PLACES), lambda values: np.exp(-DISTANCES / values["range"])),
    "matern": (matern(PLACES), lambda values: (1 + DISTANCES / values["range"]) * np.exp(-DISTANCES / values["range"])),
}


@pytest.mark.parametrize("name", DEFINITIONS)
def test_each_dependence_has_its_definition(name):
    dependence, definition = DEFINITIONS[name]
    found = dependence.at()
    matrix, identity = definition(found.values), np.eye(dependence.size)
    root = found.correlated(identity)
    np.testing.assert_allclose(found.precision @ matrix, identity, atol=1e-6)
    np.testing.assert_allclose(found.times_precision(matrix), identity, atol=1e-6)
    np.testing.assert_allclose(found.times_covariance(identity), matrix, atol=1e-7)
    np.testing.assert_allclose(root @ root.T, matrix, atol=1e-7)
    np.testing.assert_allclose(found.variances, np.diag(matrix), atol=1e-7)
    assert found.logdet == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-6)
    for k, step in enumerate(1e-5 * np.eye(len(found.searched))):
        above, below = definition(found.moved(step).values), definition(found.moved(-step).values)
        slope = (above - below) / 2e-5
        np.testing.assert_allclose(found.times_slopes(identity)[k], slope, atol=1e-6)
        assert found.logdet_slopes[k] == pytest.approx(np.trace(np.linalg.solve(matrix, slope)), abs=1e-5)


@pytest.mark.parametrize(
    "given",
    [
        lambda: car(pd.concat([PAIRS, PAIRS.rename(columns={"a": "b", "b": "a"})]).sample(frac=1, random_state=0)),
        lambda: car(PAIRS.astype(str)),
        lambda: car(PAIRS.assign(b=[2, 3, 10, 3, np.nan])),
        lambda: car(pl.DataFrame(PAIRS.to_dict("list"))),
        lambda: car(list(zip(PAIRS.a, PAIRS.b, strict=True))),
        lambda: car({1: [2], 2: [1, 3, 10], 3: [2, 10], 7: [], 10: (2, 3)}),
        lambda: car({"1": "2", "2": ["3", "10"], "7": None, "10": {"3"}}),
        lambda: car(pd.DataFrame(ADJACENCY, REGIONS, list(map(str, REGIONS))).iloc[::-1]),
        lambda: car(pd.DataFrame(ADJACENCY + np.eye(5) > 0, REGIONS, REGIONS)),
        lambda: car(sparse.coo_matrix(ADJACENCY), labels=REGIONS),
    ],
)
def test_every_form_of_a_map_is_the_same_map(given):
    np.testing.assert_allclose(matrix_of(given()), matrix_of(car(PAIRS)), atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_inbreeding_matches_the_tabular_method(seed, monkeypatch):
    monkeypatch.setattr(ancestry, "_PARENTS_AT_ONCE", 2)
    parents = random_pedigree(np.random.default_rng(seed), 80)
    expected = relationships(parents).to_numpy()
    assert expected.diagonal().max() > 1.1
    np.testing.assert_allclose(matrix_of(pedigree(parents)), expected, atol=1e-12)


@pytest.mark.parametrize("unknown", [0, "0", "", " ", "NA", None, pd.NA, "."])
def test_a_pedigree_in_any_order_with_any_unknown_parent(unknown):
    is_founder = FAMILY.dam.isna() & FAMILY.sire.isna()
    is_implied = is_founder & FAMILY.animal.isin([*FAMILY.dam, *FAMILY.sire])
    untidy = FAMILY[~is_implied].astype(object).sample(frac=1, random_state=0)
    untidy = untidy.map(lambda label: unknown if pd.isna(label) else label)
    np.testing.assert_allclose(matrix_of(pedigree(untidy)), relationships(FAMILY), atol=1e-12)


def test_zero_is_an_individual_if_it_has_a_row():
    from_zero = FAMILY - 1
    np.testing.assert_allclose(matrix_of(pedigree(from_zero)), relationships(FAMILY), atol=1e-12)


def test_a_parent_that_is_spelt_differently_is_pointed_out():
    with pytest.warns(gc.DataWarning, match="'bess'"):
        pedigree(pd.DataFrame({"id": ["Bess", "calf"], "dam": ["", "bess"], "sire": ""}))


def one_sided():
    matrix = ADJACENCY.copy()
    matrix[0, 4] = 1
    return pd.DataFrame(matrix, REGIONS, REGIONS)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (lambda: car(one_sided()), "not symmetric: the row of '1' has 1 for '10'"),
        (lambda: car(pd.DataFrame(-ADJACENCY, REGIONS, REGIONS)), "negative weight"),
        (lambda: car(PAIRS.assign(length=1.5)), "Select the two columns"),
        (lambda: car(ADJACENCY), "no labels"),
        (lambda: car({1: [], 2: []}), "No region"),
        (lambda: pedigree(FAMILY.iloc[[0, 1, 2, 1]]), "'2' more than once"),
        (lambda: pedigree(FAMILY.iloc[:, :2]), "three columns"),
        (lambda: pedigree(FAMILY.assign(animal=FAMILY.animal.where(FAMILY.animal != 3))), "no label in place 3"),
        (
            lambda: pedigree(pd.DataFrame({"id": [4, 1, 2, 3], "dam": [1, 2, 3, 1], "sire": 0})),
            "'1' is its own ancestor",
        ),
        (lambda: pedigree(pd.DataFrame({"id": [0, 1], "dam": 0, "sire": 0})), "delete its row"),
        (lambda: known(np.eye(3)), "labels="),
        (lambda: known(np.eye(3), labels="ab"), "2 labels for a matrix of 3"),
        (lambda: known([[1, 2], [2, 1]], labels="ab"), "not positive semi-definite"),
        (lambda: known([[1, np.nan], [np.nan, 1]], labels="ab"), "missing or infinite"),
        (lambda: known(precision=[[1, -1], [-1, 1]], labels="ab"), "not positive definite"),
        (lambda: known(np.eye(2), precision=np.eye(2)), "one matrix"),
        (lambda: exponential(0 * PLACES).parameters, "same coordinates"),
    ],
)
def test_bad_input_is_named(given, words):
    with pytest.raises(gc.GlmmcovError, match=words):
        given()
