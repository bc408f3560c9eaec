// Stacks of matrices so small that a call to BLAS for each would cost more than its arithmetic.
#pragma once
#include <math.h>

#include <vector>

#include "tasks.h"

// A matrix in a stack. Strides count doubles.
struct Strided {
    const double* data;
    Index next, down, across;
};

// Sizes that are not zero are known when compiling, and unroll the loops.
template <int M, int K, int N>
void multiply_run(Strided left, Strided right, Index count, Index m, Index k, Index n, double* __restrict out) {
    m = M ? M : m, k = K ? K : k, n = N ? N : n;
    for (Index t = 0; t < count; t++) {
        const double *a = left.data + t * left.next, *b = right.data + t * right.next;
        for (Index i = 0; i < m; i++)
            for (Index j = 0; j < n; j++) {
                double sum = a[i * left.down] * b[j * right.across];
                for (Index l = 1; l < k; l++) sum += a[i * left.down + l * left.across] * b[l * right.down + j * right.across];
                *out++ = sum;
            }
    }
}

inline void multiply_stacks(Strided left, Strided right, Index count, Index m, Index k, Index n, double* out) {
    auto run = multiply_run<0, 0, 0>;
    if (k == 2) run = m != 2 ? multiply_run<0, 2, 0> : n == 1 ? multiply_run<2, 2, 1> : n == 2 ? multiply_run<2, 2, 2> : multiply_run<2, 2, 0>;
    if (k == 3) run = m != 3 ? multiply_run<0, 3, 0> : n == 1 ? multiply_run<3, 3, 1> : multiply_run<3, 3, 0>;
    if (k == 4) run = multiply_run<0, 4, 0>;
    run(left, right, count, m, k, n, out);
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
