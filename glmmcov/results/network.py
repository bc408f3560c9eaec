"""Which groups depend on which, given all the others."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.errors import ModelError
from glmmcov.inference.parameters import correlation
from glmmcov.plots.network import plot_network
from glmmcov.results.report import Reported, Summary, Table

_MOST_SHOWN = 30


@dataclass(frozen=True, eq=False, repr=False)
class Network(Reported):
    """The result of `Fit.network`. It shows as its strongest links.

    Attributes
    ----------
    precision : DataFrame
        The inverse of D. Two groups are linked where it is not zero.
    penalty : float
        Zero unless the term has `cov=sparse`.
    partial_correlations : DataFrame
        The correlation of each pair of groups, given all the others.
    edges : DataFrame
        A row for each link, with its "source", "target" and "weight".
    """

    precision: pd.DataFrame
    penalty: float

    @property
    def partial_correlations(self) -> pd.DataFrame:
        """Each pair's correlation, given all the other groups."""
        matrix = 2 * np.eye(len(self.precision)) - correlation(self.precision.to_numpy())
        return pd.DataFrame(matrix, self.precision.index, self.precision.columns)

    @property
    def edges(self) -> pd.DataFrame:
        """The links, strongest first, as "source", "target" and "weight", which is the partial correlation."""
        weights, labels = self.partial_correlations.to_numpy(), self.precision.index
        i, j = np.nonzero(np.triu(weights, 1))
        edges = pd.DataFrame({"source": labels[i], "target": labels[j], "weight": weights[i, j]})
        return edges.sort_values("weight", key=np.abs, ascending=False, ignore_index=True)

    def plot(self, ax: Any = None) -> Any:
        """Draw the groups on a circle with their links, and return the matplotlib axes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer("default ~ leverage + (1 | industry:quarter, cov=sparse(0.01))", loans, "binomial")
        >>> axes = fit.network().plot()
        """
        return plot_network(self.partial_correlations, ax)

    def summary(self) -> Summary:
        """Return the network as a report.

        Returns
        -------
        Summary
            It shows as text or HTML, and has `to_markdown` and `to_latex`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer("default ~ leverage + (1 | industry:quarter, cov=sparse(0.01))", loans, "binomial")
        >>> report = fit.network().summary().to_markdown()
        """
        edges, size = self.edges, len(self.precision)
        rows = [[str(a), str(b), f"{weight:.3f}"] for a, b, weight in edges[:_MOST_SHOWN].itertuples(index=False)]
        title = f"Network of {size} groups with {len(edges)} of {size * (size - 1) // 2} links"
        notes = (f"The other {len(edges) - len(rows)} links are in .edges.",) if len(edges) > len(rows) else ()
        table = Table("", ["Group", "Group", "Partial correlation"], rows, labels=2)
        return Summary(title + (f", at a penalty of {self.penalty:.3g}" if self.penalty else ""), (), (table,), notes)


def network(design: Design, estimates: Estimates, key: str | None, step: int | None) -> Network:
    """Return a term's network; by default that of the term with a penalty."""
    found = estimates.network
    position = found.term if found and key is None else design.term_position(key)
    term, fitted = design.terms[position], estimates.terms[position]
    found = found if found and found.term == position else None
    if step is not None:
        if found is None or found.path is None or found.precisions is None:
            raise ModelError("step= is a row of fit.path, which only cov=sparse with a choice of penalty has.")
        if step not in found.path.index:
            raise ModelError(f"step= must be a row of fit.path, from 0 to {len(found.path) - 1}, not {step!r}.")
        precision, penalty = found.precisions[step], found.path["penalty"][step]
    elif found:
        precision, penalty = found.precision, found.penalty
    elif term.size < 2:
        raise ModelError(f"{term.key} has one effect, so it has no network. Give the term a cov=.")
    elif fitted.rank < term.size or not np.linalg.slogdet(fitted.covariance)[0]:
        rank = fitted.rank if fitted.rank < term.size else np.linalg.matrix_rank(fitted.covariance)
        raise ModelError(
            f"The covariance of {term.key} has rank {rank} of {term.size}, so it has no inverse. Use cov=sparse."
        )
    else:
        precision, penalty = np.linalg.inv(fitted.covariance), 0.0
        precision = np.where(np.abs(correlation(precision)) < 1e-9, 0.0, precision)  # as in ar1
    return Network(pd.DataFrame(precision, term.labels.copy(), term.labels.copy(), copy=True), float(penalty))
