"""Uniform points, made a batch at a time and the same on every call."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from glmmcov._arrays import FloatArray

_BITS = 30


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
            roots, done = np.sqrt(_primes(shape[2]))[:, None] % 1, 0
            first = 1 + count * (key[0] * shape[1] + np.arange(shape[1]))[:, None, None]
            shift = rng.random((shape[0], 1, shape[2], 1)) * self.shifted
            for size in sizes:
                yield np.clip(((first + done + np.arange(size)) * roots + shift) % 1, 1e-12, 1 - 1e-12)
                done += size
        else:
            for size in sizes:
                half = np.clip(rng.random((*shape, (size + 1) // 2)), 1e-12, 1 - 1e-12)
                yield np.concatenate([half, 1 - half], axis=-1)[..., :size]


def _sobol(rng: np.random.Generator, shape: tuple[int, int, int], count: int, sizes: list[int]) -> Iterator[FloatArray]:
    """Give the strata consecutive runs of one scrambled net, and each component its own digital shift of it."""
    from scipy.stats import qmc

    components, strata, dimensions = shape
    engine = qmc.Sobol(dimensions, bits=_BITS, seed=rng)

    def digits(size: int) -> FloatArray:
        return (engine.random(size).T * 2**_BITS).astype(np.uint32)

    # In a digital net, a run is the first one XORed with the difference of their first points.
    firsts = [digits(1)]
    for _ in range(1, strata):
        engine.fast_forward(count - 1)
        firsts.append(digits(1))
    engine.reset()
    shifts = rng.integers(2**_BITS, size=(components, 1, dimensions, 1), dtype=np.uint32) ^ np.array(firsts) ^ firsts[0]
    for size in sizes:
        yield ((digits(size) ^ shifts) + 0.5) / 2**_BITS


def _primes(count: int) -> FloatArray:
    bound = 20 + 12 * count
    is_prime = np.arange(bound) > 1
    for factor in range(2, int(bound**0.5) + 1):
        is_prime[factor * factor :: factor] = False
    return np.flatnonzero(is_prime)[:count]
