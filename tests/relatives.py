"""Simulated pedigrees and maps, with their dense covariances from the textbook definitions."""

import numpy as np
import pandas as pd


def random_pedigree(rng, size):
    """Return individuals 1 to `size`, with overlapping generations, some selfing and some unknown parents."""
    parents = np.full((size, 2), np.nan)
    for k in range(5, size):
        parents[k] = np.where(rng.random(2) < 0.85, 1 + rng.integers(max(k - 12, 0), k, 2), np.nan)
    return pd.DataFrame({"animal": 1 + np.arange(size), "dam": parents[:, 0], "sire": parents[:, 1]})


def relationships(parents):
    """Return A by the tabular method, for a pedigree from `random_pedigree`. Row 0 stands for an unknown parent."""
    matrix = np.zeros((len(parents) + 1,) * 2)
    for animal, dam, sire in parents.fillna(0).astype(int).itertuples(index=False):
        matrix[animal, :animal] = matrix[:animal, animal] = (matrix[dam, :animal] + matrix[sire, :animal]) / 2
        matrix[animal, animal] = 1 + matrix[dam, sire] / 2
    return pd.DataFrame(matrix[1:, 1:], parents.animal, parents.animal)


def grid_borders(side):
    """Return the pairs of neighbours among the cells of a square, which are numbered from 0."""
    cells = np.arange(side**2).reshape(side, side)
    down = np.column_stack([cells[:-1].ravel(), cells[1:].ravel()])
    across = np.column_stack([cells[:, :-1].ravel(), cells[:, 1:].ravel()])
    return pd.DataFrame(np.vstack([down, across]), columns=["a", "b"])


def leroux_covariance(borders, share):
    adjacency = np.zeros((borders.to_numpy().max() + 1,) * 2)
    adjacency[borders.a, borders.b] = adjacency[borders.b, borders.a] = 1
    return np.linalg.inv(share * (np.diag(adjacency.sum(axis=1)) - adjacency) + (1 - share) * np.eye(len(adjacency)))


def regions(seed, side=8, share=0.9, covariance=None, rows=4):
    """Return a Gaussian response on a square map, with CAR effects for each of some groups, and the borders."""
    rng = np.random.default_rng(seed)
    borders = grid_borders(side)
    covariance = np.eye(3) if covariance is None else covariance
    normal = rng.standard_normal((side**2, len(covariance)))
    effects = np.linalg.cholesky(leroux_covariance(borders, share)) @ normal @ np.linalg.cholesky(covariance).T
    county, group = np.indices(effects.shape).reshape(2, -1).repeat(rows, axis=1)
    x = rng.standard_normal(len(county))
    effect = effects[county, group]
    y = x + effect + rng.standard_normal(len(county))
    return pd.DataFrame({"county": county, "a": group, "x": x, "y": y, "effect": effect}), borders
