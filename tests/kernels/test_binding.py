"""The binding refuses every array that a loop could misread. CI runs this under the sanitizers too."""

import sys

import numpy as np
import pytest
from kernel_paths import fastest_path

from glmmcov._kernels import compiled, using

N, P, F, CELLS = 300, 3, 2, 5


def ones(*shape):
    return np.ones(shape)


def calls():
    """Returns good arguments for each function."""
    density = ("logit", 1.0, ones(N), ones(N), ones(N))
    starts = np.arange(CELLS) * 50
    rows = (ones(P, N), ones(F, N), ones(N), starts)
    out = (ones(CELLS, F), ones(CELLS, F, F), ones(P), ones(CELLS, F, P), ones(P, P), ones(CELLS, F, F, F))
    out += (ones(CELLS, 3, P),)
    blocks = ((np.array([0, 2]), ones(2, 1), np.zeros(N, np.int8), ones(N)),)
    ends = np.array([0, 2, 2, 5])
    return [
        ("elementary", ("exp", ones(N), ones(N))),
        ("derivatives", (density, ones(2, N), ones(5, 2, N))),
        ("expand", (rows, (density, ones(P), ones(CELLS, F)), ones(CELLS, F, F), ones(CELLS, F), True, out)),
        ("partials", (("beta_logit", ones(N), ones(N), ones(N), ones(N)), 3, ones(10, N))),
        ("expand", (rows, ones(4, N), None, None, False, out)),
        (
            "tabulate",
            ((ones(P, N), None, None, starts), density, ones(P), ones(CELLS, 4), ones(CELLS, 4), ones(CELLS, 4, P)),
        ),
        ("whiten", (blocks, ones(P, P), ones(P, N))),
        ("gram", (blocks, N, ones(P), ones(P, P))),
        ("rank", (np.arange(N, dtype=np.int16) % CELLS, CELLS, np.zeros(N, np.int64))),
        ("place", (np.arange(N), (ones(N), ones(N)), 128, False, ones(N, 2))),
        ("place", (np.arange(N), (np.ones(N, np.int16),), 128, True, np.ones((N, 1), np.int16))),
        ("interpolate", (ones(3, 4), ones(5), ones(2, 5), ones(2, 5))),
        ("invert", (np.tile(np.eye(2), (4, 1, 1)), ones(4, 2, 2))),
        ("schur_update", (ends, ones(5, 2), (np.arange(9), None), ones(5, 2), ones(9))),
        ("through_pairs", (ends, ones(5, 2), (np.arange(5), np.arange(5)), ones(9), ones(5, 2))),
        ("edge_products", (ends, ones(5, 2), np.arange(5), ones(6, 9), ones(5, 9), ones(3, 2, 2), True, ones(5, 9))),
        ("edge_products", (ends, ones(5, 1), np.arange(5), None, ones(5, 3), None, False, ones(3, 3))),
        ("sampled_products", (ones(4, 2, 9), np.arange(4), ones(4, 9), np.arange(4), ones(4, 2))),
        ("add_square", (np.array([1, 3]), ones(2, 2), ones(4, 4))),
        ("take_square", (np.array([1, 3]), ones(4, 4), ones(2, 2))),
        ("product", (ones(4, 5, 2, 3), ones(5, 3, 2), ones(4, 5, 2, 2))),
    ]


def each_changed(arguments, change):
    """Yields the arguments with one array at a time replaced by each of its changes."""
    for k, item in enumerate(arguments):
        others = (
            each_changed(item, change)
            if isinstance(item, tuple)
            else change(item)
            if isinstance(item, np.ndarray)
            else ()
        )
        for other in others:
            yield (*arguments[:k], other, *arguments[k + 1 :])


def mistyped(array):
    # Zeros of each type, since the cast of a negative number to an unsigned one warns on some processors.
    yield from (
        np.zeros(array.shape, kind)
        for kind in (np.float32, np.uint64, object, array.dtype.newbyteorder())
        if kind != array.dtype
    )
    yield from (np.zeros(array.shape, np.int64 if array.dtype.kind == "f" else float), array.tolist(), "text")


def misshapen(array):
    yield from (array[None, None, None], array.ravel()[0, ...].copy(), array[:0], array[..., :0])
    yield from (np.delete(array, 0, axis) for axis in range(array.ndim) if array.shape[axis] > 1)


def unaligned(array):
    return np.frombuffer(bytearray(b"\0" + array.tobytes()), array.dtype, offset=1).reshape(array.shape)


def leaves(arguments):
    for item in arguments:
        yield from leaves(item) if isinstance(item, tuple) else [item] * isinstance(item, np.ndarray)


def out_of_range(array):
    for wrong in (-100, np.iinfo(array.dtype).max, np.iinfo(array.dtype).min) if array.dtype.kind == "i" else ():
        for place in (0, -1):
            changed = array.copy()
            changed.flat[place] = wrong
            yield changed


def refusals(name, arguments, change, errors):
    found = []
    for changed in each_changed(arguments, change):
        try:
            getattr(compiled(), name)(*changed)
            found.append(False)
        except errors:
            found.append(True)
    return found


@fastest_path
@pytest.mark.parametrize(("name", "arguments"), calls(), ids=[name for name, _ in calls()])
def test_bad_arrays_are_refused(path, name, arguments):
    with using(path):
        function = getattr(compiled(), name)
        arrays = [item for item in arguments if isinstance(item, np.ndarray)]
        references = [sys.getrefcount(array) for array in arrays]
        function(*arguments)
        assert all(refusals(name, arguments, mistyped, TypeError))
        # One axis of `out` sets the order of the derivatives, a product is broadcast to any longer stack,
        # and a table may have any height and width.
        shapes = refusals(name, arguments, misshapen, (ValueError, TypeError, IndexError))
        assert shapes.count(False) == {"derivatives": 1, "product": 1, "interpolate": 2}.get(name, 0)
        strided = refusals(name, arguments, lambda array: [np.repeat(array, 2, 0)[::2]], ValueError)
        assert strided.count(False) == 2 * (name == "product")
        assert [sys.getrefcount(array) for array in arrays] == references
        with pytest.raises(TypeError):
            function(*arguments[:-1])
        written = arguments[-1][-1] if isinstance(arguments[-1], tuple) else arguments[-1]
        written.flags.writeable = False
        with pytest.raises(ValueError, match="read-only"):
            function(*arguments)
        written.flags.writeable = True


@fastest_path
@pytest.mark.parametrize("number", range(len(calls())), ids=[name for name, _ in calls()])
def test_an_array_that_starts_at_any_byte_is_read_but_never_written(path, number):
    (name, arguments), accepted = calls()[number], 0
    with using(path):
        getattr(compiled(), name)(*arguments)
        for k, array in enumerate(leaves(arguments)):
            changed = list(each_changed(calls()[number][1], lambda array: [unaligned(array)]))[k]
            try:
                getattr(compiled(), name)(*changed)
            except ValueError as error:
                assert "must be aligned" in str(error)
                continue
            accepted += array.itemsize > 1
            for found, wanted in zip(leaves(changed), leaves(arguments), strict=True):
                np.testing.assert_array_equal(found, wanted)
    assert accepted


@fastest_path
def test_indices_are_checked(path):
    with using(path):
        for name, arguments in calls():
            found = refusals(name, arguments, out_of_range, IndexError)
            # Whole numbers that are moved or written are no indices.
            plain = 6 if name == "rank" else 12 if name == "place" and arguments[3] else 0
            assert found.count(False) == plain, name
        loops = compiled()
        with pytest.raises(IndexError, match="cells"):
            loops.rank(np.arange(4), 3, np.zeros(4, np.int64))
        with pytest.raises(IndexError, match="ranks"):
            loops.place(np.array([4]), (ones(1),), 2, False, ones(4, 1))
        with pytest.raises(IndexError, match="starts"):
            loops.expand((ones(0, 4), None, None, np.array([0, 2, 2])), ones(3, 4), None, None, False, (None,) * 7)
        with pytest.raises(ValueError, match="no compiled density"):
            loops.derivatives(("cauchit", 1.0, None, ones(1), ones(1)), ones(1, 1), ones(1, 1, 1))
        with pytest.raises(ValueError, match="lacks"):
            loops.use("sve")
