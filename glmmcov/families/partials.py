"""A log-density's partial derivatives in a vector η, each computed when it is first asked for."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from typing import Any

from glmmcov._arrays import FloatArray
from glmmcov.families.calculus import Derivatives


class Partials(ABC):
    """Call it with the places of the predictors to differentiate in: with none, it gives the log-density."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, ...], FloatArray] = {}

    def __call__(self, *predictors: int) -> FloatArray:
        """Return one derivative for each row."""
        key = tuple(sorted(predictors))
        if key not in self._known:
            self._known[key] = self._compute(key)
        return self._known[key]

    @abstractmethod
    def _compute(self, predictors: tuple[int, ...]) -> FloatArray:
        """Return a derivative, given its predictors in rising order."""

    def expected(self, first: int, second: int) -> FloatArray:
        """Return what steers a step in place of a second derivative. Together these are negative semidefinite."""
        return self(first, second)

    @property
    def shared_columns(self) -> Sequence[tuple[int, FloatArray]]:
        """The predictors that the parameters which all the rows share enter, each with their columns, if they do.

        The two methods that follow are then not needed.
        """
        return ()

    def in_shared(self, *predictors: int) -> FloatArray:
        """Return the slopes in the shared parameters of a derivative up to the second, as (parameters, ..., rows)."""
        raise NotImplementedError

    def shared_curvature(self) -> FloatArray:
        """Return the Hessian of the summed log-density in those parameters. It only has to steer."""
        raise NotImplementedError


class Combination(Partials):
    """The derivatives of a linear function of a log-density's own.

    `combine` takes a function like `Partials` and some places, and returns the derivative in those.
    """

    def __init__(self, partials: Partials, combine: Callable[..., FloatArray]) -> None:
        super().__init__()
        self._partials = partials
        self._combine = combine

    def _compute(self, predictors: tuple[int, ...]) -> FloatArray:
        return self._combine(self._partials, *predictors)

    @property
    def shared_columns(self) -> Sequence[tuple[int, FloatArray]]:
        """The log-density's."""
        return self._partials.shared_columns

    def in_shared(self, *predictors: int) -> FloatArray:
        """Return the same function of the log-density's slopes."""
        return self._combine(self._partials.in_shared, *predictors)


class OnePredictor(Partials):
    """The derivatives of a family whose η is a number. `derivatives` stands in for its method of that name."""

    def __init__(
        self,
        family: Any,
        y: FloatArray,
        weights: FloatArray,
        eta: FloatArray,
        order: int,
        derivatives: Callable[[FloatArray, int], Any] | None = None,
    ) -> None:
        super().__init__()
        self._family = family
        self._rows = y, weights, eta
        self._order = order
        self._derivatives = derivatives

    @cached_property
    def _in_eta(self) -> Derivatives:
        if self._derivatives is None:
            return self._family.derivatives(*self._rows, self._order)
        return self._derivatives(self._rows[2], self._order)

    @cached_property
    def _in_parameters(self) -> FloatArray:
        return self._family.derivatives_in_parameters(*self._rows)

    def _compute(self, predictors: tuple[int, ...]) -> FloatArray:
        return self._in_eta[len(predictors)]

    def expected(self, first: int, second: int) -> FloatArray:
        """Return minus Fisher's weight."""
        _, weights, eta = self._rows
        return self(0, 0) if self._family.canonical else -self._family.information(weights, eta)

    def in_shared(self, *predictors: int) -> FloatArray:
        """Return the slopes in the family's parameters."""
        return self._in_parameters[len(predictors)]

    def shared_curvature(self) -> FloatArray:
        """Return the family's own."""
        return self._family.curvature_in_parameters(*self._rows)


@cache
def _partitions(count: int) -> list[list[tuple[int, ...]]]:
    """Return every way to split the numbers below a count into groups."""
    if not count:
        return [[]]
    return list(_with_one_more(_partitions(count - 1), count - 1))


def _with_one_more(partitions: list[list[tuple[int, ...]]], member: int) -> Iterator[list[tuple[int, ...]]]:
    for groups in partitions:
        yield [*groups, (member,)]
        for k, group in enumerate(groups):
            yield [*groups[:k], (*group, member), *groups[k + 1 :]]


def composed(outer: Derivatives, inner: Callable[[tuple[Any, ...]], FloatArray], variables: Sequence[Any]) -> Any:
    """Return a mixed derivative of f(g), given f's derivatives at g and a function that gives g's mixed ones.

    By Faà di Bruno's formula, each way to split the variables into k groups adds f⁽ᵏ⁾ times g's derivative in each.
    """
    total = None
    for groups in _partitions(len(variables)):
        term = outer[len(groups)]
        for group in groups:
            term = term * inner(tuple(variables[place] for place in group))
        total = term if total is None else total + term
    return total
