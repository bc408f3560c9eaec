// The Schur update of an eliminated term, its selected inverse, and the squares that fronts pass to each other.
// Each function returns whether every index was in range.
#pragma once
#include "tasks.h"

// Where an edge and each later edge of its block meet in the Schur complement: as listed, or at row + column.
struct Meetings {
    const int64_t *listed, *row, *column;
    Index size;
};

// With UPDATE, takes other[i] . values[j] from the complement for each pair i <= j.
// Otherwise sets out[i] to the sum of complement(i, j) values[j] over the whole block.
template <bool UPDATE, bool LISTED, int K>
bool over_pairs_as(const Edges& edges, Meetings at, double* __restrict other, double* __restrict complement) {
    const Index k = K ? K : edges.width;
    const double* values = edges.values;
    for (Index block = 0; block < edges.n_blocks; block++) {
        const Index first = edges.starts[block], end = edges.starts[block + 1];
        for (Index j = first * k; !UPDATE && j < end * k; j++) other[j] = 0;
        for (Index i = first; i < end; i++) {
            const uint64_t row = LISTED ? 0 : at.row[i];
            double lone = 0;
            for (Index j = i; j < end; j++) {
                const uint64_t place = LISTED ? *at.listed++ : row + at.column[j];
                if (place >= uint64_t(at.size)) return false;
                if (UPDATE) {
                    double sum = 0;
                    for (Index a = 0; a < k; a++) sum += other[i * k + a] * values[j * k + a];
                    complement[place] -= sum;
                    continue;
                }
                for (Index a = 0; a < k; a++) {
                    (K == 1 ? lone : other[i * k + a]) += complement[place] * values[j * k + a];
                    if (j > i) other[j * k + a] += complement[place] * values[i * k + a];
                }
            }
            if (!UPDATE && K == 1) other[i] += lone;
        }
    }
    return true;
}

template <bool UPDATE>
bool over_pairs(const Edges& edges, Meetings at, double* other, double* complement) {
    auto run = at.listed ? over_pairs_as<UPDATE, true, 0> : over_pairs_as<UPDATE, false, 0>;
    if (edges.width == 1) run = at.listed ? over_pairs_as<UPDATE, true, 1> : over_pairs_as<UPDATE, false, 1>;
    return run(edges, at, other, complement);
}

// With ADD, adds a square to some rows and columns of a matrix. Otherwise copies them to it.
template <bool ADD>
bool move_square(double* matrix, Index size, const int64_t* at, Index count, double* square) {
    for (Index i = 0; i < count; i++)
        if (uint64_t(at[i]) >= uint64_t(size)) return false;
    for (Index i = 0; i < count; i++, square += count) {
        double* row = matrix + at[i] * size;
        for (Index j = 0; j < count; j++) {
            if (ADD) row[at[j]] += square[j];
            else square[j] = row[at[j]];
        }
    }
    return true;
}
