// The Schur update of an eliminated term, its selected inverse, and the squares that fronts pass to each other.
// Each function returns whether every index was in range.
#pragma once
#include <algorithm>

#include "tasks.h"

// Where an edge and each later edge of its block meet in the Schur complement: as listed, or at row + column.
struct Meetings {
    const int64_t *listed, *row, *column;
    Index size;
};

// Doubles of the complement that fit the processor's cache.
constexpr Index BAND = 1 << 17;

// With UPDATE, takes other[i] . values[j] from the complement for each pair i <= j.
// Otherwise adds to other[i] the sum of complement(i, j) values[j] over the whole block.
// Of a dense complement, only the rows that start in [from, from + band) are visited.
template <bool UPDATE, bool LISTED, int K>
bool over_pairs_as(const Edges& edges, Meetings at, uint64_t from, uint64_t band, double* __restrict other,
                   double* __restrict complement) {
    const Index k = K ? K : edges.width;
    const double* __restrict values = edges.values;
    const int64_t* __restrict columns = at.column;
    for (Index block = 0; block < edges.n_blocks; block++) {
        const Index end = edges.starts[block + 1];
        for (Index i = edges.starts[block]; i < end; i++) {
            const uint64_t row = LISTED ? 0 : at.row[i];
            if (row - from >= band) continue;
            const double own = UPDATE ? other[i * k] : values[i * k];
            double lone = 0;
            for (Index j = i; j < end; j++) {
                const uint64_t place = LISTED ? *at.listed++ : row + columns[j];
                if (place >= uint64_t(at.size)) return false;
                if (UPDATE) {
                    double sum = own * values[j * k];
                    for (Index a = 1; a < k; a++) sum += other[i * k + a] * values[j * k + a];
                    complement[place] -= sum;
                    continue;
                }
                const double entry = complement[place];
                for (Index a = 0; a < k; a++) {
                    other[j * k + a] += entry * (a ? values[i * k + a] : own);
                    if (j > i) (a ? other[i * k + a] : lone) += entry * values[j * k + a];
                }
            }
            if (!UPDATE) other[i * k] += lone;
        }
    }
    return true;
}

template <bool UPDATE>
bool over_pairs(const Edges& edges, Meetings at, Index pairs, double* other, double* complement) {
    auto run = at.listed ? over_pairs_as<UPDATE, true, 0> : over_pairs_as<UPDATE, false, 0>;
    if (edges.width == 1) run = at.listed ? over_pairs_as<UPDATE, true, 1> : over_pairs_as<UPDATE, false, 1>;
    for (Index j = 0; !UPDATE && j < edges.n_edges * edges.width; j++) other[j] = 0;
    for (Index i = 0; !at.listed && i < edges.n_edges; i++)
        if (uint64_t(at.row[i]) >= uint64_t(at.size)) return false;
    // Each band costs a look at every edge, so there are no more of them than the pairs can pay for.
    const Index bands = at.listed ? 1 : 1 + std::min(at.size / (2 * BAND), pairs / (3 * edges.n_edges + 1));
    const Index band = at.size / bands + 1;
    for (Index from = 0; edges.width && from <= at.size; from += band)
        if (!run(edges, at, from, band, other, complement)) return false;
    return true;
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
