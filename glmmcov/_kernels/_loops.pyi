# Arrays are float64 and in C order unless stated. Results are written into arrays that the caller made.
# A wrong type is a TypeError, a wrong shape or layout a ValueError, and an index out of range an IndexError.

from typing import TypeAlias

from glmmcov._arrays import FloatArray, IntArray

# The name, its parameter, what each row's log-density has beside its part in η, y, and the weights.
Density: TypeAlias = tuple[str, float, FloatArray | None, FloatArray, FloatArray]
# The name, y or an ordinal's lower thresholds, the weights, η, and the second variable.
PairDensity: TypeAlias = tuple[str, FloatArray, FloatArray, FloatArray, FloatArray]
# A chunk's dense_x, features, offset and starts.
Rows: TypeAlias = tuple[FloatArray, FloatArray | None, FloatArray | None, IntArray]
# Each block's positions, table as (columns, levels), codes and values.
Blocks: TypeAlias = tuple[tuple[IntArray, FloatArray, IntArray | None, FloatArray | None], ...]

SOURCES: str

def instruction_sets() -> tuple[str, ...]:
    """Return those that this processor has, from the slowest to the fastest."""

def use(instruction_set: str, /) -> int:
    """Choose one, and return how many doubles its vectors hold."""

def elementary(name: str, values: FloatArray, out: FloatArray, /) -> None:
    """Write exp or log, or log1p for values in (−1, 1]."""

def derivatives(density: Density, eta: FloatArray, out: FloatArray, /) -> None:
    """Write the log-density and its derivatives, as (order + 1, repeats, rows), at η of shape (repeats, rows)."""

def partials(density: PairDensity, order: int, out: FloatArray, /) -> None:
    """Write every mixed derivative up to an order from 2 to 4: by total order, and then by that in the second."""

def expand(
    rows: Rows,
    source: tuple[Density, FloatArray, FloatArray] | FloatArray,
    variance: FloatArray | None,
    shift: FloatArray | None,
    pearson: bool,
    out: tuple[FloatArray | None, ...],
    /,
) -> tuple[float, float, float]:
    """Write those of Σ sφ, Σ wφφ', X's, Σ wφx', X'WX, Σ w'φφφ and Σ w'φφx that are not None.

    The source is a density with β and the cells' coefficients, or else the rows' derivatives. With a variance and a
    shift, w is that of `determinant_curvature`. Returns the log-density, the sum of its terms' sizes, and Σ s²/w.
    """

def tabulate(
    rows: Rows, density: Density, beta: FloatArray, nodes: FloatArray, values: FloatArray, scores: FloatArray, /
) -> None:
    """Write each cell's log-density and X's at its nodes, which are (cells, nodes) values of its one effect."""

def whiten(blocks: Blocks, whitener: FloatArray, out: FloatArray, /) -> None:
    """Write (XR)' for an upper triangular R. The blocks' values may be rows of `out`."""

def gram(blocks: Blocks, n_rows: int, shift: FloatArray, out: FloatArray, /) -> None:
    """Write the sums of products of the columns of X − shift."""

def rank(cells: IntArray, n_cells: int, out: IntArray, /) -> None:
    """Write each row's place after a stable sort by cell."""

def place(ranks: IntArray, columns: tuple[FloatArray, ...], length: int, integers: bool, store: FloatArray, /) -> None:
    """Write columns to their places in a store of shape (rows, height), which holds pieces as (height, length)."""

def product(left: FloatArray, right: FloatArray, out: FloatArray, /) -> None:
    """Write the broadcast matrix product, for an inner size of 1 to 4. The sides may have any strides."""

def invert(stack: FloatArray, out: FloatArray, /) -> float:
    """Write the inverses from the upper triangles. Returns the log-determinant, or NaN unless positive definite."""

def interpolate(table: FloatArray, down: FloatArray, across: FloatArray, out: FloatArray, /) -> None:
    """Write the table's bilinear values, with a place down it for each column of `across`. Its ends hold beyond it."""

# A block's edges run from one of `starts` to the next, and their values are (edges, width).
# Two edges of a block meet at a place that is listed for each pair, or else at one's row plus the other's column.
Meetings: TypeAlias = tuple[IntArray, None] | tuple[IntArray, IntArray]

def schur_update(
    starts: IntArray, values: FloatArray, at: Meetings, other: FloatArray, complement: FloatArray, /
) -> None:
    """Take other[i] · values[j] from the complement, for each pair of edges i ≤ j in a block."""

def through_pairs(
    starts: IntArray, values: FloatArray, at: Meetings, complement: FloatArray, out: FloatArray, /
) -> None:
    """Write, for each edge, its block's values weighted by the entries of the complement where they meet it."""

def edge_products(
    starts: IntArray,
    values: FloatArray,
    targets: IntArray,
    rows: FloatArray | None,
    columns: FloatArray | None,
    middle: FloatArray | None,
    transposed: bool,
    out: FloatArray,
    /,
) -> None:
    """Write T = S(rows + X columns), or X'T if `transposed`. S has the blocks `middle`, or is the identity."""

def sampled_products(
    left: FloatArray, rows: IntArray, right: FloatArray, columns: IntArray, out: FloatArray, /
) -> None:
    """Write left[i] @ right[j] for each pair (i, j)."""

def add_square(at: IntArray, square: FloatArray, matrix: FloatArray, /) -> None:
    """Add a square to some rows and columns of a matrix."""

def take_square(at: IntArray, matrix: FloatArray, square: FloatArray, /) -> None:
    """Copy some rows and columns of a matrix."""
