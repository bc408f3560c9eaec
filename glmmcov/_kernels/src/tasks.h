// What the binding hands to the loops, once it has checked every shape and index. Arrays are in C order.
#pragma once
#include <cstddef>
#include <cstdint>

using Index = std::ptrdiff_t;

// Integers of 1, 2, 4 or 8 bytes. Codes are kept in the smallest type that holds them.
struct Codes {
    const void* data;
    Index bytes;
};

// Copies some codes, and returns whether they all lie in [0, bound).
template <class Integer>
bool read_as(const void* data, Index from, Index count, Index bound, Index* out) {
    bool inside = true;
    for (Index i = 0; i < count; i++) {
        int64_t code = static_cast<const Integer*>(data)[from + i];
        inside &= uint64_t(code) < uint64_t(bound);
        out[i] = Index(code);
    }
    return inside;
}

inline bool read_codes(Codes codes, Index from, Index count, Index bound, Index* out) {
    switch (codes.bytes) {
        case 1: return read_as<int8_t>(codes.data, from, count, bound, out);
        case 2: return read_as<int16_t>(codes.data, from, count, bound, out);
        case 4: return read_as<int32_t>(codes.data, from, count, bound, out);
        default: return read_as<int64_t>(codes.data, from, count, bound, out);
    }
}

enum Kind { LOGIT, PROBIT, CLOGLOG, POISSON, NEGATIVE_BINOMIAL, GAUSSIAN, GAMMA_LOG, GAMMA_INVERSE, N_KINDS };

struct Density {
    int kind;
    double parameter;    // the negative binomial's theta, or one over the dispersion
    const double* base;  // what each row's log-density has beside its part in eta, or null
    const double *y, *weights;
};

enum PairKind { ORDINAL_LOGIT, ORDINAL_PROBIT, BETA_LOGIT, BETA_PROBIT, ZERO_INFLATED_POISSON, N_PAIR_KINDS };

// A density of eta and a second variable, on some rows. An ordinal's y is the lower threshold of the row's category.
struct PairDensity {
    int kind;
    Index n;
    const double *y, *weights, *eta, *second;
};

// A chunk's rows. A cell's are adjacent.
struct Rows {
    Index n, p, f, n_cells;
    const double* x;         // (p, n)
    const double* features;  // (f, n), or null for the constant alone
    const double* offset;    // (n), or null
    const int64_t* starts;   // (n_cells)
};

// The sums of one pass. Those that are null are not computed.
struct Expansion {
    Rows rows;
    Density density;
    const double *beta, *coefficients;
    const double* given;             // (order + 1, n): derivatives that take the place of the density's
    const double *variance, *shift;  // each cell's V and delta, for the weights of a determinant's curvature
    int order;
    bool pearson;
    double totals[3];  // the log-density, the sum of its terms' sizes, and Pearson's statistic
    double *cell_score, *cell_weights, *score, *mixed, *fixed, *cubic, *cubic_mixed;
};

// Each cell's log-density and X's at some values of its one effect.
struct Tabulation {
    Rows rows;
    Density density;
    Index n_nodes;
    const double *beta, *nodes;
    double *values, *scores;
};

// Some columns of a model matrix: row i is table[:, codes[i]] * values[i].
struct Block {
    Index n_columns, n_levels;
    const int64_t* positions;
    const double *table, *values;
    Codes codes;
};

struct Matrix {
    Index n, p, n_blocks;
    const Block* blocks;
};

// A sparse matrix whose rows come in blocks. An edge joins a block of `width` rows to one column.
struct Edges {
    Index n_blocks, n_edges, width;
    const int64_t* starts;  // (n_blocks + 1)
    const double* values;   // (n_edges, width)
};

// T = S (rows + X columns), and X'T. Whatever is null is left out.
struct EdgeProducts {
    Edges edges;
    const int64_t* targets;
    Index n_columns, n_vectors;
    const double *rows, *columns, *middle;
    double *to_rows, *to_columns;
};

struct SampledProducts {
    Index count, n_left, n_right, width, n_vectors;
    const int64_t *rows, *columns;
    const double *left, *right;
    double* out;
};

// The loops that are compiled once for each instruction set.
struct Loops {
    const char* name;
    int lanes;
    void (*elementary)(int function, Index n, const double* in, double* out);
    void (*derivatives)(const Density&, Index n, Index repeats, const double* eta, int order, double* out);
    void (*partials)(const PairDensity&, int order, double* out);
    void (*expand)(Expansion&);
    void (*tabulate)(const Tabulation&);
    bool (*whiten)(const Matrix&, const double* whitener, double* out);
    bool (*gram)(const Matrix&, const double* shift, double* out);
    bool (*edge_products)(const EdgeProducts&);
    bool (*sampled_products)(const SampledProducts&);
};

// Zeros that start on a cache line.
class Scratch {
    double *memory, *next;

public:
    explicit Scratch(Index size) : memory(new double[size + 8]()) {
        next = memory + (64 - reinterpret_cast<uintptr_t>(memory) % 64) % 64 / sizeof(double);
    }
    Scratch(const Scratch&) = delete;
    ~Scratch() { delete[] memory; }
    double* take(Index size) { return (next += size) - size; }
};
