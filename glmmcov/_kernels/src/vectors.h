// Vectors of LANES doubles, with their exp and log. Without the vector types of GCC and Clang, LANES is 1.

#if LANES > 1
typedef double Vec __attribute__((vector_size(8 * LANES)));
typedef uint64_t Bits __attribute__((vector_size(8 * LANES)));
#else
typedef double Vec;
typedef uint64_t Bits;
#endif

INLINE Vec splat(double x) { return x - Vec{}; }
INLINE Vec load(const double* from) {
    Vec x;
    memcpy(&x, from, sizeof x);
    return x;
}
INLINE void store(double* to, Vec x) { memcpy(to, &x, sizeof x); }
INLINE Bits to_bits(Vec x) {
    Bits b;
    memcpy(&b, &x, sizeof b);
    return b;
}
INLINE Vec from_bits(Bits b) {
    Vec x;
    memcpy(&x, &b, sizeof x);
    return x;
}
INLINE Vec magnitude(Vec x) { return from_bits(to_bits(x) & 0x7fffffffffffffffULL); }
// Both keep a NaN.
INLINE Vec at_most(Vec x, double bound) { return x > bound ? splat(bound) : x; }
INLINE Vec at_least(Vec x, double bound) { return x < bound ? splat(bound) : x; }

INLINE double total(Vec x) {
#if LANES == 1
    return x;
#elif LANES == 2
    return x[0] + x[1];
#else
    typedef double Two __attribute__((vector_size(16)));
#if LANES == 8
    typedef double Four __attribute__((vector_size(32)));
    Four four = Four{x[0], x[1], x[2], x[3]} + Four{x[4], x[5], x[6], x[7]};
#else
    Vec four = x;
#endif
    Two two = Two{four[0], four[1]} + Two{four[2], four[3]};
    return two[0] + two[1];
#endif
}

INLINE bool any_positive(Vec x) { return total(x > 0.0 ? splat(1) : Vec{}) > 0; }

// Returns x with zeros after its first `count` lanes.
INLINE Vec first_lanes(Vec x, Index count) {
    static const double lane[] = {0, 1, 2, 3, 4, 5, 6, 7};
    return load(lane) < double(count) ? x : Vec{};
}

// The coefficients start with the highest power's. Two chains, in x squared, halve the wait for each step.
template <int N>
INLINE Vec polynomial(const double (&coefficients)[N], Vec x) {
    Vec square = x * x, even = splat(coefficients[1 - N % 2]), odd = splat(coefficients[N % 2]);
    UNROLL for (int k = 2; k < N; k++) {
        if ((N - 1 - k) % 2) odd = odd * square + coefficients[k];
        else even = even * square + coefficients[k];
    }
    return even + odd * x;
}

// log 2 in two parts, of which the first has an exact product with any exponent.
constexpr double LN2_HIGH = 0x1.62e42fee00000p-1, LN2_LOW = 0x1.a39ef35793c76p-33;
// Adding this rounds a number to a whole one, and leaves that in the lowest bits.
constexpr double ROUNDER = 0x1.8p52;

INLINE Vec power_of_two(Vec rounded) { return from_bits((to_bits(rounded) + 1023) << 52); }

INLINE Vec exponential(Vec x) {
    static const double taylor[] = {1. / 6227020800, 1. / 479001600, 1. / 39916800, 1. / 3628800,
                                    1. / 362880,     1. / 40320,     1. / 5040,     1. / 720,
                                    1. / 120,        1. / 24,        1. / 6,        1. / 2};
    x = at_most(at_least(x, -746), 710);
    Vec k = (x * 1.4426950408889634 + ROUNDER) - ROUNDER, r = (x - k * LN2_HIGH) - k * LN2_LOW;
    // Two factors reach the subnormal numbers and infinity, which one power of two cannot.
    Vec half = k * 0.5 + ROUNDER, rest = (k - (half - ROUNDER)) + ROUNDER;
    return (1.0 + (r + r * r * polynomial(taylor, r))) * power_of_two(half) * power_of_two(rest);
}

// log(x / 2^shift) for a positive normal number, from x = 2^e (1 + f) and log(1 + f) = 2 atanh(f / (2 + f)).
INLINE Vec log_of_normal(Vec x, Vec shift = Vec{}) {
    static const double series[] = {2. / 21, 2. / 19, 2. / 17, 2. / 15, 2. / 13,
                                    2. / 11, 2. / 9,  2. / 7,  2. / 5,  2. / 3};
    constexpr uint64_t root_half = 0x3fe6a09e667f3bcdULL;
    Bits bits = to_bits(x) + (0x3ff0000000000000ULL - root_half);
    Vec e = from_bits((bits >> 52) | 0x4330000000000000ULL) - (0x1p52 + 1023) - shift;
    Vec f = from_bits((bits & 0x000fffffffffffffULL) + root_half) - 1.0, s = f / (2.0 + f), z = s * s;
    return e * LN2_HIGH + (f - (s * (f - z * polynomial(series, z)) - e * LN2_LOW));
}

INLINE Vec logarithm(Vec x) {
    Vec found = log_of_normal(x < 0x1p-1022 ? x * 0x1p54 : x, x < 0x1p-1022 ? splat(54) : Vec{});
    found = x < HUGE_VAL ? found : x;
    return x > 0.0 ? found : x == 0.0 ? splat(-HUGE_VAL) : splat(NAN);
}

// log(1 + x) for x in (-1, 1], given 1 / (1 + x). The last term restores what rounding took from the sum.
INLINE Vec log_one_plus(Vec x, Vec reciprocal) {
    Vec sum = 1.0 + x;
    return log_of_normal(sum) + (x - (sum - 1.0)) * reciprocal;
}
