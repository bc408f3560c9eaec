// Products with a sparse matrix whose rows come in blocks. Each loop returns whether every index was in range.

INLINE bool inside(int64_t index, Index bound) { return uint64_t(index) < uint64_t(bound); }

// Sizes that are not zero are known when compiling.
template <int N>
INLINE void add_multiple(double* to, double multiple, const double* from, Index n) {
    Index j = 0;
    for (; N != 1 && j + LANES <= n; j += LANES) store(to + j, load(to + j) + multiple * load(from + j));
    for (; j < n; j++) to[j] += multiple * from[j];
}

template <int K, int N>
bool edge_products_as(const EdgeProducts& task) {
    const Index k = K ? K : task.edges.width, n = N ? N : task.n_vectors, n_columns = task.n_columns;
    const int64_t *starts = task.edges.starts, *targets = task.targets;
    const double* values = task.edges.values;
    Scratch scratch(2 * k * n);
    double fixed_size[K && N ? K * N : 1];  // which can stay in the registers
    double *own = K && N ? fixed_size : scratch.take(k * n), *weighted = scratch.take(k * n);
    if (task.to_columns) clear(task.to_columns, n_columns * n);
    for (Index block = 0; block < task.edges.n_blocks; block++) {
        for (Index j = 0; j < k * n; j++) own[j] = task.rows ? task.rows[block * k * n + j] : 0;
        for (Index e = starts[block]; task.columns && e < starts[block + 1]; e++) {
            if (!inside(targets[e], n_columns)) return false;
            for (Index a = 0; a < k; a++)
                add_multiple<N>(own + a * n, values[e * k + a], task.columns + targets[e] * n, n);
        }
        if (task.middle) {
            clear(weighted, k * n);
            for (Index a = 0; a < k; a++)
                for (Index b = 0; b < k; b++)
                    add_multiple<N>(weighted + a * n, task.middle[(block * k + a) * k + b], own + b * n, n);
            for (Index j = 0; j < k * n; j++) own[j] = weighted[j];
        }
        for (Index j = 0; task.to_rows && j < k * n; j++) task.to_rows[block * k * n + j] = own[j];
        for (Index e = starts[block]; task.to_columns && e < starts[block + 1]; e++) {
            if (!inside(targets[e], n_columns)) return false;
            for (Index a = 0; a < k; a++)
                add_multiple<N>(task.to_columns + targets[e] * n, values[e * k + a], own + a * n, n);
        }
    }
    return true;
}

bool edge_products(const EdgeProducts& task) {
    if (task.edges.width != 1) return edge_products_as<0, 0>(task);
    switch (task.n_vectors) {
        case 1: return edge_products_as<1, 1>(task);
        case 2: return edge_products_as<1, 2>(task);
        case 3: return edge_products_as<1, 3>(task);
        case 16: return edge_products_as<1, 16>(task);
        default: return edge_products_as<1, 0>(task);
    }
}

bool sampled_products(const SampledProducts& task) {
    const Index k = task.width, n = task.n_vectors;
    for (Index e = 0; e < task.count; e++) {
        if (!inside(task.rows[e], task.n_left) || !inside(task.columns[e], task.n_right)) return false;
        for (Index a = 0; a < k; a++) {
            const double *left = task.left + (task.rows[e] * k + a) * n, *right = task.right + task.columns[e] * n;
            Vec sums{};
            Index j = 0;
            for (; j + LANES <= n; j += LANES) sums += load(left + j) * load(right + j);
            double sum = total(sums);
            for (; j < n; j++) sum += left[j] * right[j];
            task.out[e * k + a] = sum;
        }
    }
    return true;
}
