// The product and the Lanczos step, over the rows of csr.cu or stencil.cu.
//
// A step writes out = c s A u - b before - a u, as in ScaledRecurrence; `out` may be `before`.
// It is either `energy` and `step`, which multiply twice and move four words for each unknown,
// or `begin_step` and `end_step`, which multiply once and move six. Every fma is explicit, so
// that a replay rounds exactly as the step did.

// The state of a recurrence: its terms, the length of u, and the last sum that a kernel found.
enum { TERM_C, TERM_A, TERM_B, LENGTH, LAST_SUM };

#define STEP_PARAMETERS                                                                  \
    double scale, double* state, const real_t* before, const real_t* __restrict__ u, \
        real_t* out, double* work, double* scalars

// From the dot of u with c s A u: alpha, and the term a. After a breakdown they are zero.
__device__ inline void found_dot(double dot, double* state, double* work, double* scalars) {
    double sums[1] = {dot};
    if (!grid_sums(sums, 1, work)) return;
    const double length = state[LENGTH], alpha = length > 0 ? sums[0] / length : 0;
    scalars[0] = alpha;
    state[TERM_A] = length > 0 ? alpha / length : 0;
    state[LAST_SUM] = sums[0];
}

// From the square of the new vector: its length, and the next step's terms.
__device__ inline void found_square(double square, double* state, double* work, double* scalars) {
    double sums[1] = {square};
    if (!grid_sums(sums, 1, work)) return;
    const double length = sqrt(sums[0]);
    scalars[1] = length;
    state[TERM_C] = length > 0 ? 1 / length : 0;
    state[TERM_B] = length > 0 ? length / state[LENGTH] : 0;
    state[LENGTH] = length;
    state[LAST_SUM] = sums[0];
}

KERNEL product(MATRIX_PARAMETERS, const real_t* __restrict__ u, real_t* out) {
    each_row(MATRIX, u, [&](index_t i, real_t sum) { out[i] = sum; });
}

KERNEL energy(MATRIX_PARAMETERS, STEP_PARAMETERS) {
    const real_t s = (real_t)scale, c = (real_t)state[TERM_C];
    double dot = 0;
    each_row(MATRIX, u, [&](index_t i, real_t sum) { dot += (double)u[i] * (c * (s * sum)); });
    found_dot(dot, state, work, scalars);
}

KERNEL step(MATRIX_PARAMETERS, STEP_PARAMETERS) {
    const real_t s = (real_t)scale, c = (real_t)state[TERM_C];
    const real_t a = (real_t)state[TERM_A], b = (real_t)state[TERM_B];
    double square = 0;
    each_row(MATRIX, u, [&](index_t i, real_t sum) {
        const real_t value = fma(-a, u[i], fma(-b, before[i], c * (s * sum)));
        out[i] = value;
        square += (double)value * value;
    });
    found_square(square, state, work, scalars);
}

KERNEL begin_step(MATRIX_PARAMETERS, STEP_PARAMETERS) {
    const real_t s = (real_t)scale, c = (real_t)state[TERM_C], b = (real_t)state[TERM_B];
    double dot = 0;
    each_row(MATRIX, u, [&](index_t i, real_t sum) {
        const real_t value = fma(-b, before[i], c * (s * sum));
        out[i] = value;
        dot += (double)u[i] * value;
    });
    found_dot(dot, state, work, scalars);
}

KERNEL end_step(long_t n, STEP_PARAMETERS) {
    const real_t a = (real_t)state[TERM_A];
    double square = 0;
    for (long_t i = first_thread(); i < n; i += all_threads()) {
        const real_t value = fma(-a, u[i], out[i]);
        out[i] = value;
        square += (double)value * value;
    }
    found_square(square, state, work, scalars);
}

// `terms` has c, a and b, and then the weights with which before, u and out add to the total.
// Only every third step has any, so the others leave the total alone.
KERNEL replay(MATRIX_PARAMETERS, double scale, const double* __restrict__ terms,
              const real_t* before, const real_t* __restrict__ u, real_t* out, real_t* total) {
    const real_t s = (real_t)scale, c = (real_t)terms[0], a = (real_t)terms[1], b = (real_t)terms[2];
    const real_t first = (real_t)terms[3], second = (real_t)terms[4], third = (real_t)terms[5];
    const bool adds = first != 0 || second != 0 || third != 0;
    each_row(MATRIX, u, [&](index_t i, real_t sum) {
        const real_t old = before[i], value = fma(-a, u[i], fma(-b, old, c * (s * sum)));
        out[i] = value;
        if (adds) total[i] = fma(third, value, fma(second, u[i], fma(first, old, total[i])));
    });
}
