// Stacks of matrices so small that a call to BLAS for each would cost more than its arithmetic.
#pragma once
#include <math.h>

#include <vector>

#include "instruction_sets.h"

// A matrix in a stack. Strides count doubles.
struct Strided {
    const double* data;
    Index next, down, across;
};

// Sizes that are not zero are known when compiling, and unroll the loops. K is at most LONGEST_SUM.
constexpr Index LONGEST_SUM = 4;

template <int M, int K, int N>
void multiply_run(Strided left, Strided right, Index count, Index m, Index n, double* __restrict out) {
    m = M ? M : m, n = N ? N : n;
    const double *a = left.data, *b = right.data;
    for (Index t = 0; t < count; t++, out += m * n) {
        UNROLL_FEW for (Index j = 0; j < n; j++) {
            double column[K];
            UNROLL for (int l = 0; l < K; l++)
                column[l] = b[t * right.next + l * right.down + j * right.across];
            UNROLL_FEW for (Index i = 0; i < m; i++) {
                const double* row = a + t * left.next + i * left.down;
                double sum = row[0] * column[0];
                UNROLL for (int l = 1; l < K; l++)
                    sum += row[l * left.across] * column[l];
                out[i * n + j] = sum;
            }
        }
    }
}

template <int K>
auto run_for(Index m, Index n) {
    if (m != K) return n == 1 ? multiply_run<0, K, 1> : multiply_run<0, K, 0>;
    return n == 1   ? multiply_run<K, K, 1>
           : n == 2 ? multiply_run<K, K, 2>
           : n == 3 ? multiply_run<K, K, 3>
                    : multiply_run<K, K, 0>;
}

inline void multiply_stacks(Strided left, Strided right, Index count, Index m, Index k, Index n, double* out) {
    auto run = k == 1   ? multiply_run<0, 1, 0>
               : k == 2 ? run_for<2>(m, n)
               : k == 3 ? run_for<3>(m, n)
                        : run_for<4>(m, n);
    run(left, right, count, m, n, out);
}

// Inverts positive-definite matrices from their upper triangles, by symmetric Gauss-Jordan steps.
// Returns the sum of their log-determinants, or NaN if one is not positive definite.
template <int SIZE>
double invert_run(const double* stack, Index count, Index size, double* __restrict out) {
    const Index n = SIZE ? SIZE : size;
    std::vector<double> room(n);
    double* __restrict column = room.data();
    // The pivots are multiplied up, since a logarithm for each would cost more than the inverse.
    double product = 1, logdet = 0;
    for (Index t = 0; t < count; t++, stack += n * n, out += n * n) {
        for (Index i = 0; i < n; i++)
            for (Index j = i; j < n; j++) out[i * n + j] = stack[i * n + j];
        for (Index k = 0; k < n; k++) {
            const double pivot = out[k * n + k], reciprocal = 1 / pivot;
            if (!(pivot > 0 && pivot < HUGE_VAL)) return NAN;
            if (pivot > 1e-100 && pivot < 1e100) product *= pivot;
            else logdet += log(pivot);
            if (product < 1e-200 || product > 1e200) logdet += log(product), product = 1;
            for (Index i = 0; i < n; i++) column[i] = i < k ? out[i * n + k] : out[k * n + i];
            for (Index i = 0; i < n; i++)
                for (Index j = i; j < n; j++) out[i * n + j] -= column[i] * (column[j] * reciprocal);
            for (Index i = 0; i < n; i++) (i < k ? out[i * n + k] : out[k * n + i]) = column[i] * reciprocal;
            out[k * n + k] = -reciprocal;
        }
        for (Index i = 0; i < n; i++)
            for (Index j = i; j < n; j++) out[j * n + i] = out[i * n + j] = -out[i * n + j];
    }
    return logdet + log(product);
}

inline double invert_stack(const double* stack, Index count, Index size, double* out) {
    auto run = size == 1 ? invert_run<1> : size == 2 ? invert_run<2> : size == 3 ? invert_run<3> : invert_run<0>;
    return run(stack, count, size, out);
}
