"""Uniform points, made a batch at a time and the same on every call."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from glmmcov._arrays import FloatArray

# The binary digits of a Sobol coordinate. It is SciPy's default, and fits in 32 bits.
_BITS = 30
# Points stay this far inside the cube, where a normal quantile is about ±7.
_MARGIN = 1e-12


@dataclass(frozen=True)
class PointSet:
    """A source of points in the unit cube.

    Attributes
    ----------
    sequence
        "sobol"; "sqrt", the multiples of the square roots of the primes; or "random", in antithetic pairs.
    shifted
        Whether each component gets its own random shift of the square-root points. Without one
        their errors add up; with one the sequence is no longer the published one.
    """

    sequence: str
    seed: int
    shifted: bool = True

    def stream(self, key: tuple[int, int], shape: tuple[int, int, int], count: int, step: int) -> Iterator[FloatArray]:
        """Yield `count` points for each of (components, strata, dimensions), `step` at a time.

        Parameters
        ----------
        key
            The group of points, and what they are for. Other keys give independent points.
        """
        rng = np.random.default_rng([self.seed, *key])
        sizes = [min(step, count - start) for start in range(0, count, step)]
        if self.sequence == "sobol":
            yield from _sobol(rng, shape, count, sizes)
        elif self.sequence == "sqrt":
            yield from self._square_roots(rng, key[0], shape, count, sizes)
        else:
            for size in sizes:
                half = _inside(rng.random((*shape, (size + 1) // 2)))
                yield np.concatenate([half, 1 - half], axis=-1)[..., :size]

    def _square_roots(
        self, rng: np.random.Generator, group: int, shape: tuple[int, int, int], count: int, sizes: list[int]
    ) -> Iterator[FloatArray]:
        """Give each stratum of each group the next run of the points k√p mod 1, for k = 1, 2, ..."""
        components, strata, dimensions = shape
        roots = np.sqrt(_primes(dimensions))[:, None] % 1
        runs = group * strata + np.arange(strata)
        next_multiple = 1 + count * runs[:, None, None]
        shift = rng.random((components, 1, dimensions, 1)) * self.shifted
        for size in sizes:
            multiples = next_multiple + np.arange(size)
            yield _inside((multiples * roots + shift) % 1)
            next_multiple += size


def _inside(points: FloatArray) -> FloatArray:
    return np.clip(points, _MARGIN, 1 - _MARGIN)


def _sobol(rng: np.random.Generator, shape: tuple[int, int, int], count: int, sizes: list[int]) -> Iterator[FloatArray]:
    """Give the strata consecutive runs of one scrambled net, and each component its own digital shift of it."""
    from scipy.stats import qmc

    components, strata, dimensions = shape
    engine = qmc.Sobol(dimensions, bits=_BITS, seed=rng)

    def next_digits(size: int) -> FloatArray:
        return (engine.random(size).T * 2**_BITS).astype(np.uint32)

    # In a digital net, a run is the first one XORed with the difference of their first points.
    first_points = [next_digits(1)]
    for _ in range(1, strata):
        engine.fast_forward(count - 1)
        first_points.append(next_digits(1))
    engine.reset()
    stratum_shifts = np.array(first_points) ^ first_points[0]
    component_shifts = rng.integers(2**_BITS, size=(components, 1, dimensions, 1), dtype=np.uint32)
    shifts = component_shifts ^ stratum_shifts
    for size in sizes:
        # The middle of the smallest interval is never 0 or 1.
        yield ((next_digits(size) ^ shifts) + 0.5) / 2**_BITS


def _primes(count: int) -> FloatArray:
    """Return the first primes, by the sieve of Eratosthenes."""
    bound = 20 + 12 * count  # the nth prime is below 12n for far more dimensions than are ever sampled
    is_prime = np.arange(bound) > 1
    for factor in range(2, int(bound**0.5) + 1):
        is_prime[factor * factor :: factor] = False
    return np.flatnonzero(is_prime)[:count]
