// Reading a table between its nodes, which are at whole numbers in both directions.
#pragma once
#include "tasks.h"

// A place within a table's side: the node before it, and how far on it lies. One outside is at the nearer end.
struct Between {
    Index node;
    double share;

    Between(double place, Index n_nodes) {
        const double last = double(n_nodes - 1);
        const double inside = place > 0 ? (place < last ? place : last) : 0;  // NaN, which fails both, reads node 0
        node = inside < last ? Index(inside) : n_nodes - 2;
        share = place == place ? inside - double(node) : place;
    }
};

// Each of `count` columns of `across` has one place down the table, and `lines` places across it.
inline void interpolate_table(const double* table, Index height, Index width, const double* down, const double* across,
                              Index lines, Index count, double* __restrict out) {
    for (Index j = 0; j < count; j++) {
        const Between row(down[j], height);
        const double* upper = table + row.node * width;
        const double* lower = upper + width;
        for (Index i = j; i < lines * count; i += count) {
            const Between column(across[i], width);
            const Index k = column.node;
            const double in_upper = upper[k] + column.share * (upper[k + 1] - upper[k]);
            const double in_lower = lower[k] + column.share * (lower[k + 1] - lower[k]);
            out[i] = in_upper + row.share * (in_lower - in_upper);
        }
    }
}
