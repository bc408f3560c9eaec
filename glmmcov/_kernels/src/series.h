// Taylor series in two variables, cut off after the total order N. Arithmetic on them gives exact mixed derivatives.

// The place of the term of order i in the first variable and j in the second. Terms run by their total order.
constexpr int place_of(int i, int j) { return (i + j) * (i + j + 1) / 2 + j; }
constexpr double factorial(int k) { return k < 2 ? 1 : k == 2 ? 2 : k == 3 ? 6 : 24; }

template <int N>
struct Series {
    static constexpr int SIZE = place_of(0, N) + 1;
    Vec term[SIZE];
};

// The series of f(a x + b y), given the derivatives of f.
template <int N>
INLINE Series<N> of_line(const Terms& f, Vec a, Vec b) {
    Series<N> out;
    Vec a_power = splat(1);
    UNROLL for (int i = 0; i <= N; i++) {
        Vec powers = a_power;
        UNROLL for (int j = 0; j <= N - i; j++) {
            out.term[place_of(i, j)] = f.d[i + j] * powers * (1 / (factorial(i) * factorial(j)));
            powers *= b;
        }
        a_power *= a;
    }
    return out;
}

// The series of a function of the first variable alone, given its derivatives.
template <int N>
INLINE Series<N> of_first(const Terms& f) {
    Series<N> out = {};
    UNROLL for (int i = 0; i <= N; i++)
        out.term[place_of(i, 0)] = f.d[i] * (1 / factorial(i));
    return out;
}

// The same for the second.
template <int N>
INLINE Series<N> of_second(const Terms& f) {
    Series<N> out = {};
    UNROLL for (int j = 0; j <= N; j++)
        out.term[place_of(0, j)] = f.d[j] * (1 / factorial(j));
    return out;
}

// Adds a multiple of one series to another.
template <int N>
INLINE void add(Series<N>& to, double multiple, const Series<N>& other) {
    UNROLL for (int k = 0; k < Series<N>::SIZE; k++)
        to.term[k] += multiple * other.term[k];
}

// The series of f(g), given the derivatives of f at g's value. With h for g less that value, it is
// f + h (f' + h (f''/2 + ...)). A bracket that k factors of h precede is needed only to the order N - k.
template <int N>
INLINE Series<N> composed(const Terms& f, const Series<N>& g) {
    Series<N> bracket = {};
    bracket.term[0] = f.d[N] * (1 / factorial(N));
    UNROLL for (int k = N - 1; k >= 0; k--) {
        Series<N> next = {};
        next.term[0] = f.d[k] * (1 / factorial(k));
        UNROLL for (int i = 0; i <= N; i++)
            UNROLL for (int j = 0; j <= N; j++)
                UNROLL for (int a = 0; a <= N; a++)
                    UNROLL for (int b = 0; b <= N; b++)
                        if (a + b > 0 && a <= i && b <= j && i + j <= N - k)
                            next.term[place_of(i, j)] += g.term[place_of(a, b)] * bracket.term[place_of(i - a, j - b)];
        bracket = next;
    }
    return bracket;
}
