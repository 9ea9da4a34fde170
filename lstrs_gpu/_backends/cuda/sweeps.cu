// The product and the Lanczos step, over the rows of csr.cu or stencil.cu.
//
// A step writes out = c s A u - b before - a u, as in ScaledRecurrence; `out` may be `before`.
// It is either `quadratic_form` and `step`, which multiply twice and move four words for each unknown,
// or `begin_step` and `end_step`, which multiply once and move six. Every fma is explicit, so
// that a replay rounds exactly as the step did.
//
// `each_row(MATRIX, u, load, use)` calls `use(i, sum, load(i))` with each row's sum of A u. All
// that `use` reads comes through `load`, so that several rows can be loaded before one is stored.

// The state of a recurrence: its terms, the length of u, and the last sum that a kernel found.
enum { TERM_C, TERM_A, TERM_B, LENGTH, LAST_SUM };

#define STEP_PARAMETERS                                                                  \
    real_t s, double* state, const real_t* before, const real_t* __restrict__ u,         \
        real_t* out, double* work, double* scalars

// From the dot of u with c s A u: alpha, and the term a. After a breakdown they are zero.
__device__ inline void store_alpha(double dot, double* state, double* work, double* scalars) {
    double sums[1] = {dot};
    if (!grid_sums(sums, 1, work)) return;
    const double length = state[LENGTH], alpha = length > 0 ? sums[0] / length : 0;
    scalars[0] = alpha;
    state[TERM_A] = length > 0 ? alpha / length : 0;
    state[LAST_SUM] = sums[0];
}

// From the square of the new vector: its length, and the next step's terms.
__device__ inline void store_beta(double square, double* state, double* work, double* scalars) {
    double sums[1] = {square};
    if (!grid_sums(sums, 1, work)) return;
    const double length = sqrt(sums[0]);
    scalars[1] = length;
    state[TERM_C] = length > 0 ? 1 / length : 0;
    state[TERM_B] = length > 0 ? length / state[LENGTH] : 0;
    state[LENGTH] = length;
    state[LAST_SUM] = sums[0];
}

// What a sweep reads at a point, beside the row's sum.
struct Point {
    real_t u, before, total;
};

KERNEL product(MATRIX_PARAMETERS, const real_t* __restrict__ u, real_t* out) {
    const auto load = [&](long_t) { return Point{}; };
    each_row(MATRIX, u, load, [&](long_t i, real_t sum, Point) { out[i] = sum; });
}

KERNEL quadratic_form(MATRIX_PARAMETERS, STEP_PARAMETERS) {
    const real_t c = (real_t)state[TERM_C];
    double dot = 0;
    const auto load = [&](long_t i) { return Point{u[i]}; };
    each_row(MATRIX, u, load, [&](long_t, real_t sum, Point point) {
        dot += (double)point.u * (c * (s * sum));
    });
    store_alpha(dot, state, work, scalars);
}

KERNEL step(MATRIX_PARAMETERS, STEP_PARAMETERS) {
    const real_t c = (real_t)state[TERM_C];
    const real_t a = (real_t)state[TERM_A], b = (real_t)state[TERM_B];
    double square = 0;
    const auto load = [&](long_t i) { return Point{u[i], before[i]}; };
    each_row(MATRIX, u, load, [&](long_t i, real_t sum, Point point) {
        const real_t value = fma(-a, point.u, fma(-b, point.before, c * (s * sum)));
        out[i] = value;
        square += (double)value * value;
    });
    store_beta(square, state, work, scalars);
}

KERNEL begin_step(MATRIX_PARAMETERS, STEP_PARAMETERS) {
    const real_t c = (real_t)state[TERM_C], b = (real_t)state[TERM_B];
    double dot = 0;
    const auto load = [&](long_t i) { return Point{u[i], before[i]}; };
    each_row(MATRIX, u, load, [&](long_t i, real_t sum, Point point) {
        const real_t value = fma(-b, point.before, c * (s * sum));
        out[i] = value;
        dot += (double)point.u * value;
    });
    store_alpha(dot, state, work, scalars);
}

KERNEL end_step(long_t n, STEP_PARAMETERS) {
    const real_t a = (real_t)state[TERM_A];
    double square = 0;
    EACH_TILE(i, n) {
        const Tile value = tile_axpy(-a, load_tile(u, i, n), load_tile(out, i, n));
        store_tile(out, i, n, value);
        add_dot(square, value, value);
    }
    store_beta(square, state, work, scalars);
}

// c, a and b, and then the weights with which before, u and out add to the total. Only every
// third step has any, so the others leave the total alone.
typedef ByValue<real_t, 6> ReplayTerms;

KERNEL replay(MATRIX_PARAMETERS, real_t s, ReplayTerms terms, const real_t* before,
              const real_t* __restrict__ u, real_t* out, real_t* total) {
    const real_t c = terms.at[0], a = terms.at[1], b = terms.at[2];
    const real_t first = terms.at[3], second = terms.at[4], third = terms.at[5];
    const bool adds = first != 0 || second != 0 || third != 0;
    // Loading `before` twice moves no word, and spares a branch among the loads.
    const real_t* old_total = adds ? total : before;
    const auto load = [&](long_t i) { return Point{u[i], before[i], old_total[i]}; };
    each_row(MATRIX, u, load, [&](long_t i, real_t sum, Point point) {
        const real_t value = fma(-a, point.u, fma(-b, point.before, c * (s * sum)));
        out[i] = value;
        if (adds)
            total[i] = fma(third, value, fma(second, point.u, fma(first, point.before, point.total)));
    });
}
