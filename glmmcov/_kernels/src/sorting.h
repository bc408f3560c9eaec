// The sort of the rows by cell. Each function returns whether every index was in range.
#pragma once
#include <algorithm>
#include <vector>

#include "instruction_sets.h"

constexpr Index BATCH = 2048;

// A counting sort, which is stable. Writes each row's place in the sorted order.
inline bool rank_rows(Codes cells, Index n, Index n_cells, int64_t* ranks) {
    std::vector<Index> next(n_cells + 1), batch(BATCH);
    for (Index from = 0; from < n; from += BATCH) {
        const Index count = std::min(BATCH, n - from);
        if (!read_codes(cells, from, count, n_cells, batch.data())) return false;
        for (Index i = 0; i < count; i++) next[batch[i] + 1]++;
    }
    for (Index cell = 0; cell < n_cells; cell++) next[cell + 1] += next[cell];
    for (Index from = 0; from < n; from += BATCH) {
        const Index count = std::min(BATCH, n - from);
        if (!read_codes(cells, from, count, n_cells, batch.data())) return false;
        for (Index i = 0; i < count; i++) ranks[from + i] = next[batch[i]]++;
    }
    return true;
}

// Writes columns to their sorted places in a store of n rows, which is a run of pieces of shape (height, length).
template <class Item>
bool scatter(const int64_t* ranks, Index count, const std::vector<const void*>& columns, Index n, Index height,
             Index length, Item* store) {
    std::vector<Index> places(BATCH), steps(BATCH);
    for (Index from = 0; from < count; from += BATCH) {
        const Index size = std::min(BATCH, count - from);
        if (!read_codes({ranks, 8}, from, size, n, places.data())) return false;
        for (Index i = 0; i < size; i++) {
            const Index start = places[i] / length * length;
            steps[i] = std::min(length, n - start);
            places[i] += start * (height - 1);
        }
        for (const void* column : columns)
            for (Index i = 0; i < size; i++) {
                // A cell's next rows follow, and there are too many cells for the processor to foresee that.
                PREFETCH(store + std::min(places[i] + 16, n * height - 1), 1, 2);
                store[places[i]] = static_cast<const Item*>(column)[from + i];
                places[i] += steps[i];
            }
    }
    return true;
}
