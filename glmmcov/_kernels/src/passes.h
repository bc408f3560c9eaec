// The passes over a chunk's rows. Each reads X from memory once, a strip at a time.

INLINE Index padded(Index columns) { return (columns + 3) / 4 * 4; }

INLINE void multiply(double* to, const double* left, const double* right, double scale, Index count) {
    for (Index i = 0; i < count; i += LANES) store(to + i, scale * load(left + i) * load(right + i));
}

INLINE void clear(double* out, Index size) {
    if (out) memset(out, 0, size * sizeof(double));
}

// Adds the products of `left` with N columns, over the rows [from, to).
template <int N>
INLINE void add_dots(const double* left, const double* columns, Index from, Index to, double* out) {
    Vec sums[N] = {};
    for (; from + LANES < to; from += LANES) {
        Vec value = load(left + from);
        UNROLL for (int j = 0; j < N; j++)
            sums[j] += value * load(columns + j * PITCH + from);
    }
    Vec value = first_lanes(load(left + from), to - from);
    UNROLL for (int j = 0; j < N; j++)
        out[j] += total(sums[j] + value * load(columns + j * PITCH + from));
}

INLINE void add_dots(const double* left, const double* columns, Index width, Index from, Index to, double* out) {
    Index j = 0;
    for (; j + 4 <= width; j += 4) add_dots<4>(left, columns + j * PITCH, from, to, out + j);
    if (width - j == 3) add_dots<3>(left, columns + j * PITCH, from, to, out + j);
    if (width - j == 2) add_dots<2>(left, columns + j * PITCH, from, to, out + j);
    if (width - j == 1) add_dots<1>(left, columns + j * PITCH, from, to, out + j);
}

// X'WX, in tiles of the upper triangle that fit the registers. Their lanes are added up only at the end.
struct CrossProduct {
    static constexpr int ACROSS = LANES == 8 ? 4 : 2;
    Index p;
    double *scaled, *sums;

    static Index room(Index p) { return 4 * PITCH + padded(p) * padded(p) * 8; }
    CrossProduct(Index p, double* room) : p(p), scaled(room), sums(room + 4 * PITCH) {}

    // Adds the products of the four scaled columns with WIDTH others, which begin SHIFT or more columns later.
    // Those below the diagonal are left out.
    template <int WIDTH, int SHIFT>
    void add_tile(const double* right, Index count, double* tile) const {
        const double* const left = scaled;
        Vec found[4 * ACROSS] = {};
        for (Index row = 0; row < count; row += LANES) {
            UNROLL for (int k = 0; k < 4 * ACROSS; k++)
                if (k % ACROSS < WIDTH && k / ACROSS <= SHIFT + k % ACROSS)
                    found[k] += load(left + k / ACROSS * PITCH + row) * load(right + k % ACROSS * PITCH + row);
        }
        UNROLL for (int k = 0; k < 4 * ACROSS; k++)
            if (k % ACROSS < WIDTH && k / ACROSS <= SHIFT + k % ACROSS)
                store(tile + k * LANES, load(tile + k * LANES) + found[k]);
    }

    template <int SHIFT>
    void add_tile(const double* right, Index columns_left, Index count, double* tile) const {
        if (columns_left == 1) add_tile<1, SHIFT>(right, count, tile);
        else if (columns_left == 2) add_tile<2, SHIFT>(right, count, tile);
        else add_tile<ACROSS, SHIFT>(right, count, tile);
    }

    void add(const double* x, const double* weights, Index count) const {
        double* tile = sums;
        for (Index a = 0; a < p; a += 4) {
            for (int i = 0; i < 4 && a + i < p; i++)
                multiply(scaled + i * PITCH, x + (a + i) * PITCH, weights, 1, count);
            for (Index b = a; b < p; b += ACROSS, tile += 4 * ACROSS * LANES) {
                if (b == a) add_tile<0>(x + b * PITCH, p - b, count, tile);
                else add_tile<4>(x + b * PITCH, p - b, count, tile);
            }
        }
    }

    void write(double* out) const {
        const double* sum = sums;
        for (Index a = 0; a < p; a += 4)
            for (Index b = a; b < p; b += ACROSS)
                for (int k = 0; k < 4 * ACROSS; k++, sum += LANES) {
                    Index i = a + k / ACROSS, j = b + k % ACROSS;
                    if (i <= j && j < p) out[i * p + j] = out[j * p + i] = total(load(sum));
                }
    }
};

// A strip of rows, cut into one run for each cell that it meets.
struct Strip {
    const Rows& rows;
    double *x, *features, *fixed, *spread_out;
    Index from = 0, count = 0, first_cell = 0, n_runs = 0, bounds[STRIP + 1], run_of_row[STRIP];

    static Index room(const Rows& rows) { return (padded(rows.p) + rows.f + 2) * PITCH; }
    Strip(const Rows& rows, double* room)
        : rows(rows),
          x(room),
          features(x + padded(rows.p) * PITCH),
          fixed(features + rows.f * PITCH),
          spread_out(fixed + PITCH) {
        for (Index i = 0; i < STRIP && !rows.features; i++) features[i] = 1;
    }

    double* feature(Index a) const { return features + a * PITCH; }
    bool has_short_runs() const { return 3 * n_runs > count; }

    // Moves on, and computes the offset plus X beta if beta is given. Returns false after the last strip.
    bool advance(const double* beta) {
        if ((from += count) >= rows.n) return false;
        count = rows.n - from < STRIP ? rows.n - from : STRIP;
        for (Index j = 0; j < rows.p; j++) fetch(x + j * PITCH, rows.x + j * rows.n + from, count);
        for (Index a = 0; a < rows.f && rows.features; a++) fetch(feature(a), rows.features + a * rows.n + from, count);
        if (beta) predict(beta);
        first_cell += n_runs ? n_runs - 1 : 0;
        first_cell += first_cell + 1 < rows.n_cells && rows.starts[first_cell + 1] == from;
        // In locals, since a store to `bounds` might otherwise change any of them.
        const int64_t* const starts = rows.starts + first_cell;
        const Index cells = rows.n_cells - first_cell, first = from, last = from + count;
        Index runs = 1;
        for (; runs < cells && starts[runs] < last; runs++) bounds[runs] = Index(starts[runs]) - first;
        n_runs = runs, bounds[0] = 0, bounds[runs] = count;
        if (has_short_runs()) {
            memset(run_of_row, 0, sizeof run_of_row);
            for (Index run = 1; run < runs; run++) run_of_row[bounds[run]] = 1;
            for (Index i = 0, run = 0, end = count; i < end; i++) run_of_row[i] = run += run_of_row[i];
        }
        return true;
    }

    void predict(const double* beta) const {
        if (rows.offset) fetch(fixed, rows.offset + from, count);
        const Index ahead = from + 2 * STRIP <= rows.n ? STRIP : 0;
        for (Index i = 0; i < count; i += 4 * LANES) {
            Vec sums[4] = {};
            for (Index j = 0; j < rows.p; j++) {
                UNROLL for (int k = 0; k < 4; k++) {
                    sums[k] += beta[j] * load(x + j * PITCH + i + k * LANES);
                    if (ahead && k * LANES % 8 == 0) PREFETCH(rows.x + j * rows.n + from + ahead + i + k * LANES, 0, 2);
                }
            }
            UNROLL for (int k = 0; k < 4; k++)
                store(fixed + i + k * LANES, rows.offset ? sums[k] + load(fixed + i + k * LANES) : sums[k]);
        }
    }

    // Sets out = start + the features times each cell's coefficients, which lie `stride` apart. Null starts at zero.
    void combine(const double* coefficients, Index stride, const double* start, double* out) const {
        double* const each = spread_out;
        for (Index a = 0; a < rows.f; a++, start = out) {
            const double* own = coefficients + first_cell * stride + a;
            if (has_short_runs()) {
                for (Index i = 0; i < count; i++) each[i] = own[run_of_row[i] * stride];
            } else {  // each run overwrites what the last one spilled
                for (Index run = 0; run < n_runs; run++)
                    for (Index i = bounds[run]; i < bounds[run + 1]; i += LANES)
                        store(each + i, splat(own[run * stride]));
            }
            for (Index i = 0; i < count; i += LANES)
                store(out + i, (start ? load(start + i) : Vec{}) + load(each + i) * load(feature(a) + i));
        }
    }

    template <int N>
    void add_by_row(const double* left, const double* columns, double* __restrict out, Index stride) const {
        for (Index i = 0, end = count; i < end; i++) {
            double* own = out + run_of_row[i] * stride;
            UNROLL for (int j = 0; j < N; j++)
                own[j] += left[i] * columns[j * PITCH + i];
        }
    }

    // Adds each cell's products of `left` with some columns to its place in `out`. Those lie `stride` apart.
    void add_by_cell(const double* left, const double* columns, Index width, double* out, Index stride) const {
        out += first_cell * stride;
        if (has_short_runs()) {
            Index j = 0;
            for (; j + 4 <= width; j += 4) add_by_row<4>(left, columns + j * PITCH, out + j, stride);
            if (width - j >= 2) add_by_row<2>(left, columns + j * PITCH, out + j, stride), j += 2;
            if (width - j == 1) add_by_row<1>(left, columns + j * PITCH, out + j, stride);
        } else {
            for (Index run = 0; run < n_runs; run++)
                add_dots(left, columns, width, bounds[run], bounds[run + 1], out + run * stride);
        }
    }
};

// Sets the weights to (phi'V phi) / 2 times the fourth derivative plus phi'delta times the third.
void curvature_weights(const Expansion& task, const Strip& strip, const Responses& responses, double* work,
                       double* out) {
    const Index f = task.rows.f;
    strip.combine(task.shift, f, nullptr, work);
    multiply(out, work, responses.term(3), 1, strip.count);
    for (Index a = 0; a < f; a++) {
        strip.combine(task.variance + a * f, f * f, nullptr, work);
        for (Index i = 0; i < strip.count; i += LANES)
            store(out + i,
                  load(out + i) + 0.5 * load(work + i) * load(strip.feature(a) + i) * load(responses.term(4) + i));
    }
}

void expand(Expansion& task) {
    const Index n = task.rows.n, p = task.rows.p, f = task.rows.f, cells = task.rows.n_cells, pairs = f * (f + 1) / 2;
    const Index squared = task.fixed ? p : 0;
    Scratch scratch(Strip::room(task.rows) + Responses::ROOM + 2 * PITCH + CrossProduct::room(squared));
    Strip strip(task.rows, scratch.take(Strip::room(task.rows)));
    Responses responses(task.density, scratch.take(Responses::ROOM));
    double *work = scratch.take(PITCH), *weights = scratch.take(PITCH);
    CrossProduct cross(squared, scratch.take(CrossProduct::room(squared)));
    clear(task.cell_score, cells * f), clear(task.cell_weights, cells * f * f), clear(task.score, p);
    clear(task.mixed, cells * f * p), clear(task.cubic, cells * f * f * f), clear(task.cubic_mixed, cells * pairs * p);
    Vec loglik{}, sizes{}, pearson{};
    while (strip.advance(task.given ? nullptr : task.beta)) {
        const Index count = strip.count;
        if (task.given) {
            for (int k = 0; k <= task.order; k++) fetch(responses.term(k), task.given + k * n + strip.from, count);
        } else {
            strip.combine(task.coefficients, f, strip.fixed, work);
            responses.read(strip.from, count);
            responses.evaluate(work, task.order);
        }
        Vec own{}, own_sizes{};
        for (Index i = 0; i < count; i += LANES) {
            Vec value = load(responses.term(0) + i), first = load(responses.term(1) + i);
            Vec weight = -load(responses.term(2) + i);
            own += value, own_sizes += magnitude(value);
            if (task.pearson) pearson += first * first / at_least(weight, 1e-300);
            store(weights + i, weight);
        }
        loglik += own, sizes += own_sizes;
        if (task.variance) curvature_weights(task, strip, responses, work, weights);
        if (task.cell_score) strip.add_by_cell(responses.term(1), strip.features, f, task.cell_score, f);
        if (task.score) add_dots(responses.term(1), strip.x, p, 0, count, task.score);
        if (task.fixed) cross.add(strip.x, weights, count);
        for (Index a = 0, pair = 0; a < f; a++) {
            multiply(work, weights, strip.feature(a), 1, count);
            strip.add_by_cell(work, strip.feature(a), f - a, task.cell_weights + a * f + a, f * f);
            if (task.mixed) strip.add_by_cell(work, strip.x, p, task.mixed + a * p, f * p);
            for (Index b = a; b < f && task.cubic; b++, pair++) {
                multiply(work, responses.term(3), strip.feature(a), -1, count);
                multiply(work, work, strip.feature(b), 1, count);
                strip.add_by_cell(work, strip.feature(b), f - b, task.cubic + (a * f + b) * f + b, f * f * f);
                strip.add_by_cell(work, strip.x, p, task.cubic_mixed + pair * p, pairs * p);
            }
        }
    }
    task.totals[0] = total(loglik), task.totals[1] = total(sizes), task.totals[2] = total(pearson);
    if (task.fixed) cross.write(task.fixed);
    // Only the entries whose indices rise were summed.
    for (Index cell = 0; cell < cells && f > 1; cell++)
        for (Index a = 0; a < f; a++)
            for (Index b = a; b < f; b++) {
                double* square = task.cell_weights + cell * f * f;
                square[b * f + a] = square[a * f + b];
                for (Index c = b; c < f && task.cubic; c++) {
                    double* cube = task.cubic + cell * f * f * f;
                    cube[(a * f + c) * f + b] = cube[(b * f + a) * f + c] = cube[(b * f + c) * f + a] =
                        cube[(c * f + a) * f + b] = cube[(c * f + b) * f + a] = cube[(a * f + b) * f + c];
                }
            }
}

void tabulate(const Tabulation& task) {
    const Index p = task.rows.p, nodes = task.n_nodes;
    Scratch scratch(Strip::room(task.rows) + Responses::ROOM + PITCH);
    Strip strip(task.rows, scratch.take(Strip::room(task.rows)));
    Responses responses(task.density, scratch.take(Responses::ROOM));
    double* eta = scratch.take(PITCH);
    clear(task.values, task.rows.n_cells * nodes), clear(task.scores, task.rows.n_cells * nodes * p);
    while (strip.advance(task.beta)) {
        responses.read(strip.from, strip.count);
        for (Index node = 0; node < nodes; node++) {
            strip.combine(task.nodes + node, nodes, strip.fixed, eta);
            responses.evaluate(eta, 1);
            strip.add_by_cell(responses.term(0), strip.features, 1, task.values + node, nodes);
            strip.add_by_cell(responses.term(1), strip.x, p, task.scores + node * p, nodes * p);
        }
    }
}

// Writes a strip of a model matrix, with zeros after its rows. Returns whether every code has a level.
bool assemble(const Matrix& matrix, Index from, Index count, double* x, double* values) {
    Index codes[STRIP];
    clear(x, matrix.p * PITCH);
    for (const Block* block = matrix.blocks; block < matrix.blocks + matrix.n_blocks; block++) {
        if (block->codes.data && !read_codes(block->codes, from, count, block->n_levels, codes)) return false;
        if (block->values) fetch(values, block->values + from, count);
        else
            for (Index i = 0; i < STRIP; i++) values[i] = i < count;
        for (Index i = from + STRIP; block->values && i < from + 2 * STRIP && i < matrix.n; i += 8)
            PREFETCH(block->values + i, 0, 2);
        for (Index j = 0; j < block->n_columns; j++) {
            const double* levels = block->table + j * block->n_levels;
            double* column = x + block->positions[j] * PITCH;
            if (block->codes.data)
                for (Index i = 0; i < count; i++) column[i] += levels[codes[i]] * values[i];
            else
                for (Index i = 0; i < count; i += LANES)
                    store(column + i, load(column + i) + levels[0] * load(values + i));
        }
    }
    return true;
}

// Writes (XR)' for an upper triangular R. A strip is read before it is written, so the values may lie in `out`.
bool whiten(const Matrix& matrix, const double* whitener, double* out) {
    const Index p = matrix.p;
    Scratch scratch((p + 1) * PITCH);
    double *x = scratch.take(p * PITCH), *work = scratch.take(PITCH);
    for (Index from = 0; from < matrix.n; from += STRIP) {
        const Index count = matrix.n - from < STRIP ? matrix.n - from : STRIP;
        if (!assemble(matrix, from, count, x, work)) return false;
        for (Index j = 0; j < p; j++) {
            double *column = out + j * matrix.n + from, *to = count == STRIP ? column : work;
            for (Index i = 0; i < count; i += 8 * LANES) {
                Vec sums[8] = {};
                for (Index a = 0; a <= j; a++) {
                    UNROLL for (int k = 0; k < 8; k++)
                        sums[k] += whitener[a * p + j] * load(x + a * PITCH + i + k * LANES);
                }
                UNROLL for (int k = 0; k < 8; k++)
                    store(to + i + k * LANES, sums[k]);
            }
            if (count < STRIP) memcpy(column, work, count * sizeof(double));
            for (Index i = STRIP; i < 2 * STRIP && from + i < matrix.n; i += 8) PREFETCH(column + i, 1, 2);
        }
    }
    return true;
}

// Writes the sums of products of the columns of X - shift.
bool gram(const Matrix& matrix, const double* shift, double* out) {
    const Index p = matrix.p;
    Scratch scratch((padded(p) + 1) * PITCH + CrossProduct::room(p));
    double *x = scratch.take(padded(p) * PITCH), *work = scratch.take(PITCH);
    CrossProduct cross(p, scratch.take(CrossProduct::room(p)));
    for (Index from = 0; from < matrix.n; from += STRIP) {
        const Index count = matrix.n - from < STRIP ? matrix.n - from : STRIP;
        if (!assemble(matrix, from, count, x, work)) return false;
        for (Index j = 0; j < p; j++)
            for (Index i = 0; i < count; i += LANES) store(x + j * PITCH + i, load(x + j * PITCH + i) - shift[j]);
        for (Index i = 0; i < STRIP; i++) work[i] = i < count;
        cross.add(x, work, count);
    }
    cross.write(out);
    return true;
}
