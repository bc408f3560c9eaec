// Log-densities of eta and a second variable, with all their mixed derivatives. Each mirrors its family's `partials`.

// Turns the derivatives of f at -x into those of f(-x).
INLINE Terms mirrored(const Terms& f) { return {{f.d[0], -f.d[1], f.d[2], -f.d[3], f.d[4]}}; }

// The logarithm of the logistic or the normal distribution function.
static Terms log_cdf(Vec x, bool is_normal) { return is_normal ? log_normal_cdf(x, 4) : logistic(splat(1), Vec{}, x); }

// log(1 - exp z), for z below zero.
INLINE Terms log_complement(Vec z) {
    Vec share = exponential(z);
    Vec reciprocal = 1.0 / (1.0 - share);
    Vec odds = share * reciprocal;
    Vec second = -odds * reciprocal;
    return {{logarithm(1.0 - share), -odds, second, second * (1.0 + 2.0 * odds), second * (1.0 - 6.0 * second)}};
}

// The second variable is the category's upper threshold. The probability is T(near) - T(far), for the tail T of the
// latent error in which the category lies, so that nothing cancels.
template <int N>
INLINE Series<N> ordinal(Vec lower, Vec eta, Vec upper, bool is_normal) {
    auto in_lower_tail = lower + upper < 2.0 * eta;
    Vec side = in_lower_tail ? splat(1) : splat(-1);
    Vec near = in_lower_tail ? upper : lower;
    Vec far = in_lower_tail ? lower : upper;
    auto is_endless = magnitude(far) == HUGE_VAL;
    Terms of_near = log_cdf(side * (near - eta), is_normal);
    Terms of_far = log_cdf(side * ((is_endless ? near : far) - eta), is_normal);
    Series<N> log_near = of_line<N>(of_near, -side, in_lower_tail ? side : Vec{});
    Series<N> log_ratio = of_line<N>(of_far, -side, in_lower_tail ? Vec{} : side);
    add(log_ratio, -1, log_near);
    add(log_near, 1, composed(log_complement(is_endless ? splat(-HUGE_VAL) : log_ratio.term[0]), log_ratio));
    return log_near;
}

// Stirling's series is exact from here on, and a smaller argument is moved up by this much.
constexpr int SERIES_FROM = 10;

// E = log Gamma(x) - x log x + x, with x E', x^2 E'' and so on, for a large x.
INLINE Terms stirling_series(Vec x, Vec log_x) {
    static const double coefficients[] = {1. / 12, -1. / 360, 1. / 1260, -1. / 1680, 1. / 1188, -691. / 360360};
    Vec inverse = 1.0 / x;
    Vec square = inverse * inverse;
    Terms terms = {{0.9189385332046727418 - 0.5 * log_x, splat(-0.5), splat(0.5), splat(-1), splat(3)}};
    Vec power = inverse;
    UNROLL for (int m = 0; m < 6; m++) {
        double multiple = coefficients[m];
        UNROLL for (int k = 0; k < 5; k++) {
            terms.d[k] += multiple * power;
            multiple *= -(2 * m + 1 + k);
        }
        power *= square;
    }
    return terms;
}

// The same for a small x, from Gamma(x + 10) = x (x + 1) ... (x + 9) Gamma(x).
INLINE Terms stirling_recurrence(Vec x, Vec log_x) {
    Vec product = splat(1);
    Vec sums[5] = {Vec{}, splat(1), splat(1), splat(1), splat(1)};  // of the powers of x / (x + shift)
    UNROLL for (int shift = 1; shift < SERIES_FROM; shift++) {
        Vec ratio = x / (x + double(shift));
        Vec square = ratio * ratio;
        product *= x + double(shift);
        sums[1] += ratio;
        sums[2] += square;
        sums[3] += square * ratio;
        sums[4] += square * square;
    }
    Vec far = x + double(SERIES_FROM);
    Vec log_far = log_of_normal(far);
    Vec ratio = x / far;
    Terms terms = stirling_series(far, log_far);
    terms.d[0] += far * log_far - double(SERIES_FROM) - log_of_normal(product) - (x + 1.0) * log_x;
    terms.d[1] = ratio * terms.d[1] + x * (log_far - log_x) - sums[1];
    Vec power = ratio;
    UNROLL for (int k = 2; k < 5; k++) {
        power *= ratio;
        terms.d[k] = power * terms.d[k] + (k % 2 ? -1 : 1) * factorial(k - 2) * ((k - 1.0) * sums[k] + far * power - x);
    }
    return terms;
}

// E and its derivatives in log x, given log x.
static Terms stirling_remainder(Vec log_x) {
    log_x = at_least(log_x, -690.77552789821368);  // of 1e-300
    Vec x = exponential(log_x);
    Terms scaled = stirling_series(at_least(x, SERIES_FROM), log_x);
    if (any_positive(double(SERIES_FROM) - x)) {
        Terms small = stirling_recurrence(at_most(x, SERIES_FROM), log_x);
        UNROLL for (int k = 0; k < 5; k++)
            scaled.d[k] = x < double(SERIES_FROM) ? small.d[k] : scaled.d[k];
    }
    const Vec* d = scaled.d;
    return {{d[0], d[1], d[1] + d[2], d[1] + 3.0 * d[2] + d[3], d[1] + 7.0 * d[2] + 6.0 * d[3] + d[4]}};
}

// Adds a log(phi share) - log Gamma(a) for the shape a = m phi, which is a (1 + log share - log m) - E(a).
template <int N>
INLINE void add_shape(Series<N>& to, Vec log_share, const Terms& log_mean, Vec log_phi) {
    Series<N> log_shape = of_first<N>(log_mean);
    Vec shape = exponential(log_mean.d[0] + log_phi);
    Vec leading = shape * (1.0 + log_share - log_mean.d[0]);
    Terms in_log_mean;
    UNROLL for (int k = 0; k < 5; k++)
        in_log_mean.d[k] = leading - double(k) * shape;
    Series<N> in_eta = composed(in_log_mean, log_shape);
    // That part is a multiple of phi, and so is its own derivative in log phi.
    UNROLL for (int i = 0; i <= N; i++)
        UNROLL for (int j = 0; j <= N - i; j++)
            to.term[place_of(i, j)] += in_eta.term[place_of(i, 0)] * (1 / factorial(j));
    log_shape.term[place_of(0, 1)] = splat(1);
    add(to, -1, composed(stirling_remainder(log_mean.d[0] + log_phi), log_shape));
}

// The second variable is log phi.
template <int N>
INLINE Series<N> beta(Vec y, Vec eta, Vec log_phi, bool is_normal) {
    Vec phi = exponential(log_phi);
    Terms of_phi = stirling_remainder(log_phi);
    UNROLL for (int k = 0; k < 5; k++)
        of_phi.d[k] -= phi;
    Series<N> out = of_second<N>(of_phi);
    add_shape(out, logarithm(y), log_cdf(eta, is_normal), log_phi);
    add_shape(out, logarithm(1.0 - y), mirrored(log_cdf(-eta, is_normal)), log_phi);
    return out;
}

// The second variable is z, the log odds of an extra zero. With g for the Poisson's log-density, a count has
// g + log(1 - expit z), and a zero has log expit z + log(1 + exp(g - z)).
template <int N>
INLINE Series<N> zero_inflated_poisson(Vec y, Vec eta, Vec log_odds) {
    Vec is_zero = y == 0.0 ? splat(1) : Vec{};
    Series<N> of_base = of_first<N>(of_weight_one<POISSON>(y, eta, 0, 0, N));
    Series<N> gap = of_base;
    gap.term[place_of(0, 1)] = splat(-1);
    Series<N> mixing = composed(logistic(Vec{}, splat(1), of_base.term[0] - log_odds), gap);
    Series<N> out = of_second<N>(logistic(is_zero, 1.0 - is_zero, log_odds));
    UNROLL for (int k = 0; k < Series<N>::SIZE; k++)
        out.term[k] += y == 0.0 ? -mixing.term[k] : of_base.term[k];
    return out;
}

template <int N>
INLINE Series<N> pair_density(int kind, Vec y, Vec eta, Vec second) {
    if (kind == ORDINAL_LOGIT || kind == ORDINAL_PROBIT) return ordinal<N>(y, eta, second, kind == ORDINAL_PROBIT);
    if (kind == BETA_LOGIT || kind == BETA_PROBIT) return beta<N>(y, eta, second, kind == BETA_PROBIT);
    return zero_inflated_poisson<N>(y, eta, second);
}

template <int N>
void partials_to_order(const PairDensity& density, double* out) {
    Scratch scratch((4 + Series<N>::SIZE) * PITCH);
    double* y = scratch.take(PITCH);
    double* weights = scratch.take(PITCH);
    double* eta = scratch.take(PITCH);
    double* second = scratch.take(PITCH);
    double* terms = scratch.take(Series<N>::SIZE * PITCH);
    for (Index from = 0; from < density.n; from += STRIP) {
        const Index count = density.n - from < STRIP ? density.n - from : STRIP;
        fetch(y, density.y + from, count);
        fetch(weights, density.weights + from, count);
        fetch(eta, density.eta + from, count);
        fetch(second, density.second + from, count);
        for (Index row = 0; row < count; row += LANES) {
            Series<N> found = pair_density<N>(density.kind, load(y + row), load(eta + row), load(second + row));
            UNROLL for (int i = 0; i <= N; i++)
                UNROLL for (int j = 0; j <= N - i; j++) {
                    Vec derivative = factorial(i) * factorial(j) * found.term[place_of(i, j)];
                    store(terms + place_of(i, j) * PITCH + row, load(weights + row) * derivative);
                }
        }
        for (int k = 0; k < Series<N>::SIZE; k++)
            memcpy(out + k * density.n + from, terms + k * PITCH, count * sizeof(double));
    }
}

void partials(const PairDensity& density, int order, double* out) {
    if (order == 2) partials_to_order<2>(density, out);
    else if (order == 3) partials_to_order<3>(density, out);
    else partials_to_order<4>(density, out);
}
