// Log-densities and their first four derivatives in eta. Each mirrors its family's `derivatives`.

struct Terms {
    Vec d[5];
};

INLINE Vec bounded_exp(Vec eta) { return exponential(at_most(eta, 600)); }

// For some successes and failures, with log odds eta.
INLINE Terms logistic(Vec successes, Vec failures, Vec eta) {
    Vec odds = exponential(-magnitude(eta)), likelier = 1.0 / (1.0 + odds), rarer = odds * likelier;
    Vec trials = successes + failures, surprise = eta > 0.0 ? -failures : successes;
    Vec side = eta > 0.0 ? splat(-1) : splat(1), spread = rarer * likelier, second = -trials * spread;
    return {{surprise * eta - trials * log_one_plus(odds, likelier), surprise - trials * side * rarer, second,
             second * side * (likelier - rarer), second * (1.0 - 6.0 * spread)}};
}

// Phi(-a) / phi(a) for a >= 0. Times a + 5, it is interpolated at the Chebyshev points of (a - 5) / (a + 5).
INLINE Vec mills_ratio(Vec a) {
    static const double interpolant[] = {
        3.2425368448553607e-10, -3.323043467619249e-10,  -3.914432979005927e-09,  3.1789077640419036e-09,
        2.8356674617665133e-08, -1.7378171196411472e-08, -1.7669128694852582e-07, 9.665576274189145e-08,
        1.0939304965523825e-06, -8.360419916854019e-07,  -6.945202181283649e-06,  9.974765090958137e-06,
        4.181465723439472e-05,  -0.0001247356524290406,  -0.00014883307216171832, 0.001365859159521597,
        -0.0019999619714877463, -0.00750328282046442,    0.05212550241191507,     -0.1732547340871684,
        0.41364471573270334,    -0.7859110755465445,     1.241547061573866,       -1.66786659518896,
        1.9280810471531578};
    Vec reciprocal = 1.0 / (a + 5.0);
    return polynomial(interpolant, 1.0 - 10.0 * reciprocal) * reciprocal;
}

// The derivatives of log Phi at -depth from a continued fraction, where the plain recurrences cancel.
INLINE Terms far_normal_tail(Vec depth) {
    Vec t1{}, t2{}, t3{}, t4{};
    for (int k = 50; k > 0; k--) t4 = t3, t3 = t2, t2 = t1, t1 = double(k) / (depth + t1);
    Vec m1 = t1, m2 = m1 * t2, m3 = m2 * t3, m4 = m3 * t4, square = m1 * m1;
    return {{Vec{}, depth + m1, m2 - square - 1.0, m3 - 3.0 * m2 * m1 + 2.0 * square * m1,
             m4 - 4.0 * m3 * m1 - 3.0 * m2 * m2 + 12.0 * m2 * square - 6.0 * square * square}};
}

INLINE Terms log_normal_cdf(Vec eta, int order) {
    Vec ratio = mills_ratio(magnitude(eta)), log_density = -0.5 * eta * eta - 0.9189385332046727418;
    Vec density = exponential(log_density), tail = density * ratio, inside = eta > 0.0 ? 1.0 - tail : ratio;
    Vec reciprocal = 1.0 / inside, hazard = eta > 0.0 ? density * reciprocal : reciprocal;
    Vec value = log_of_normal(inside) + (eta > 0.0 ? (-tail - (inside - 1.0)) * reciprocal : log_density);
    Vec gap = eta + hazard, second = -hazard * gap, third = hazard * (gap * gap - 1.0 - second);
    Terms terms = {{value, hazard, second, third, hazard * (2.0 * gap * (1.0 + second) - third) - gap * third}};
    if (order > 1 && any_positive(-5.0 - eta)) {
        Terms far = far_normal_tail(at_least(-eta, 5));
        UNROLL for (int k = 1; k < 5; k++)
            terms.d[k] = eta < -5.0 ? far.d[k] : terms.d[k];
    }
    return terms;
}

INLINE Terms probit(Vec y, Vec eta, int order) {
    // A row that is all successes or all failures needs only one tail.
    Vec side = y > 0.0 ? splat(1) : splat(-1), share = y > 0.0 ? y : splat(1);
    Terms terms = log_normal_cdf(side * eta, order);
    UNROLL for (int k = 0; k < 5; k++)
        terms.d[k] *= k % 2 ? side * share : share;
    if (any_positive(1.0 - share)) {
        Terms other = log_normal_cdf(-eta, order);
        UNROLL for (int k = 0; k < 5; k++)
            terms.d[k] += share < 1.0 ? (k % 2 ? share - 1.0 : 1.0 - share) * other.d[k] : Vec{};
    }
    return terms;
}

INLINE Terms cloglog(Vec y, Vec eta) {
    Vec hazard = bounded_exp(eta), rate = at_most(hazard, 1096.6331584284585), square = rate * rate;
    Vec safe = at_least(rate, 0.05), survival = exponential(-safe), reciprocal = 1.0 / (1.0 - survival);
    Vec series = eta - rate * 0.5 + square * (1. / 24 - square * (1. / 2880 - square * (1. / 181440)));
    Vec shortfall = rate * 0.5 - square * (1. / 12 - square * (1. / 720 - square * (1. / 30240)));
    Vec first = rate < 0.05 ? 1.0 - shortfall : safe * survival * reciprocal;
    Vec growth = (rate < 0.05 ? shortfall : 1.0 - first) - rate, second = first * growth, bend = -rate - second;
    Vec third = first * (growth * growth + bend);
    Terms terms = {{rate < 0.05 ? series : log_one_plus(-survival, reciprocal), first, second, third,
                    first * (growth * (growth * growth + 3.0 * bend) - rate - third)}};
    UNROLL for (int k = 0; k < 5; k++)
        terms.d[k] = (y > 0.0 ? y * terms.d[k] : Vec{}) - (1.0 - y) * hazard;
    return terms;
}

INLINE Terms gamma_log(Vec y, Vec eta) {
    Vec log_ratio = logarithm(y) - eta, ratio = bounded_exp(log_ratio);
    return {{1.0 + log_ratio - ratio, ratio - 1.0, -ratio, ratio, -ratio}};
}

INLINE Terms gamma_inverse(Vec y, Vec eta) {
    Vec inside = eta > 0.0 ? eta : splat(1), mean = 1.0 / inside, square = mean * mean;
    Vec value = eta > 0.0 ? 1.0 + logarithm(y * inside) - y * inside : splat(-HUGE_VAL);
    return {{value, mean - y, -square, 2.0 * square * mean, -6.0 * square * square}};
}

template <int KIND>
INLINE Terms of_weight_one(Vec y, Vec eta, double parameter, double log_parameter, int order) {
    if (KIND == LOGIT) return logistic(y, 1.0 - y, eta);
    if (KIND == PROBIT) return probit(y, eta, order);
    if (KIND == CLOGLOG) return cloglog(y, eta);
    if (KIND == NEGATIVE_BINOMIAL) return logistic(y, splat(parameter), eta - log_parameter);
    if (KIND == GAMMA_LOG) return gamma_log(y, eta);
    if (KIND == GAMMA_INVERSE) return gamma_inverse(y, eta);
    if (KIND == GAUSSIAN) return {{-0.5 * (y - eta) * (y - eta), y - eta, splat(-1), Vec{}, Vec{}}};
    Vec mean = bounded_exp(eta);
    return {{y * eta - mean, y - mean, -mean, -mean, -mean}};
}

// Rows are worked on in strips that stay in the first cache. Each array of one has room to be read past its end.
constexpr Index STRIP = 128, PITCH = STRIP + 8;

// Copies part of an array to a strip, with zeros after it.
INLINE void fetch(double* to, const double* from, Index count) {
    if (count == STRIP) {
        for (Index i = 0; i < STRIP; i += LANES) store(to + i, load(from + i));
    } else {
        memcpy(to, from, count * sizeof(double));
        memset(to + count, 0, (STRIP - count) * sizeof(double));
    }
}

// A strip's responses, and the derivatives of their log-densities.
struct Responses {
    static constexpr Index ROOM = 8 * PITCH;
    const Density& density;
    double *y, *weights, *base, *terms;
    Index count = 0;

    Responses(const Density& density, double* room)
        : density(density), y(room), weights(room + PITCH), base(room + 2 * PITCH), terms(room + 3 * PITCH) {}

    double* term(int order) const { return terms + order * PITCH; }

    void read(Index from, Index rows) {
        count = rows;
        fetch(y, density.y + from, count);
        fetch(weights, density.weights + from, count);
        if (density.base) fetch(base, density.base + from, count);
    }

    template <int KIND>
    void evaluate_as(const double* eta, int order) const {
        const double parameter = density.parameter, scale = KIND >= GAUSSIAN ? parameter : 1.0;
        const double log_parameter = KIND == NEGATIVE_BINOMIAL ? log(parameter) : 0.0;
        const double *const ys = y, *const ws = weights, *const bases = base;
        double* const out = terms;
        const Index end = count;
        for (Index i = 0; i < end; i += LANES) {
            Terms found = of_weight_one<KIND>(load(ys + i), load(eta + i), parameter, log_parameter, order);
            Vec weight = load(ws + i) * scale;
            store(out + i, weight * found.d[0] + load(bases + i));
            UNROLL for (int k = 1; k < 5; k++)
                if (k <= order) store(out + k * PITCH + i, weight * found.d[k]);
        }
    }

    void evaluate(const double* eta, int order) const {
        switch (density.kind) {
            case LOGIT: evaluate_as<LOGIT>(eta, order); break;
            case PROBIT: evaluate_as<PROBIT>(eta, order); break;
            case CLOGLOG: evaluate_as<CLOGLOG>(eta, order); break;
            case POISSON: evaluate_as<POISSON>(eta, order); break;
            case NEGATIVE_BINOMIAL: evaluate_as<NEGATIVE_BINOMIAL>(eta, order); break;
            case GAUSSIAN: evaluate_as<GAUSSIAN>(eta, order); break;
            case GAMMA_LOG: evaluate_as<GAMMA_LOG>(eta, order); break;
            default: evaluate_as<GAMMA_INVERSE>(eta, order);
        }
        for (int k = 0; k <= order && count < STRIP; k++) memset(term(k) + count, 0, (STRIP - count) * sizeof(double));
    }
};

void derivatives(const Density& density, Index n, Index repeats, const double* eta, int order, double* out) {
    Scratch scratch(Responses::ROOM + PITCH);
    Responses responses(density, scratch.take(Responses::ROOM));
    double* strip = scratch.take(PITCH);
    for (Index from = 0; from < n; from += STRIP) {
        responses.read(from, n - from < STRIP ? n - from : STRIP);
        for (Index r = 0; r < repeats; r++) {
            fetch(strip, eta + r * n + from, responses.count);
            responses.evaluate(strip, order);
            for (int k = 0; k <= order; k++)
                memcpy(out + (k * repeats + r) * n + from, responses.term(k), responses.count * sizeof(double));
        }
    }
}

// exp, log or log1p alone, so that their accuracy can be tested.
void elementary(int function, Index n, const double* in, double* out) {
    for (Index i = 0; i < n; i++) {
        Vec x = splat(in[i]);
        Vec found = function == 0 ? exponential(x) : function == 1 ? logarithm(x) : log_one_plus(x, 1.0 / (1.0 + x));
        memcpy(out + i, &found, sizeof(double));
    }
}
