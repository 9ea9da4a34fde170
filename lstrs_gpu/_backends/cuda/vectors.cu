// Sweeps over vectors alone. A scalar is a number from the host times one on the device.

#define MOST_VECTORS 16
#define TINY_SCALE 0x1p-600
#define HUGE_SCALE 0x1p600

// Sums of squares at three scales, of which one has neither overflowed nor underflowed.
__device__ inline void add_squares(double value, double* sums) {
    sums[0] += value * value;
    if (sizeof(real_t) == 8) {
        sums[1] += (value * TINY_SCALE) * (value * TINY_SCALE);
        sums[2] += (value * HUGE_SCALE) * (value * HUGE_SCALE);
    }
}

__device__ inline double length_of(const double* sums) {
    if (sizeof(real_t) == 8 && sums[0] > 1e300) return sqrt(sums[1]) * HUGE_SCALE;
    if (sizeof(real_t) == 8 && sums[0] < 1e-270) return sqrt(sums[2]) * TINY_SCALE;
    return sqrt(sums[0]);
}

// `dots` inner products; with 0, the length; with -1, nothing.
template <int MOST>
__device__ inline void report(double (&sums)[MOST], int dots, double* work, double* found) {
    if (dots < 0 || !grid_sums(sums, dots ? dots : sizeof(real_t) == 8 ? 3 : 1, work)) return;
    if (dots == 0) found[0] = length_of(sums);
#pragma unroll
    for (int j = 0; j < MOST; ++j)
        if (j < dots) found[j] = sums[j];
}

// out = w + weight x, with its inner products with a and b.
KERNEL add(long_t n, const real_t* w, double factor, const double* scalar, const real_t* x,
           real_t* out, int dots, const real_t* a, const real_t* b, double* work, double* found) {
    const real_t weight = (real_t)(factor * *scalar);
    double sums[3] = {0, 0, 0};
    for (long_t i = first_thread(); i < n; i += all_threads()) {
        const real_t value = fma(weight, x[i], w[i]);
        out[i] = value;
        if (dots == 0) add_squares(value, sums);
        if (dots > 0) sums[0] += (double)value * a[i];
        if (dots > 1) sums[1] += (double)value * b[i];
    }
    report(sums, dots, work, found);
}

// A zero length belongs to a zero vector, and leaves it so.
KERNEL divide(long_t n, real_t* v, double factor, const double* scalar) {
    const double length = factor * *scalar, inverse = 1 / length;
    if (length == 0) return;
    for (long_t i = first_thread(); i < n; i += all_threads())
        v[i] = (real_t)(inverse < 1e300 ? v[i] * inverse : v[i] / length);
}

// `table` has the addresses of `count` weighted vectors, and then of those to dot the result
// with. Without weighted vectors, `out` is only read.
KERNEL mix(long_t n, int count, const double* __restrict__ weights,
           const long_t* __restrict__ table, real_t* out, int dots, double* work, double* found) {
    double sums[MOST_VECTORS] = {};
    for (long_t i = first_thread(); i < n; i += all_threads()) {
        real_t value = count ? 0 : out[i];
        for (int j = 0; j < count; ++j)
            value = fma((real_t)weights[j], ((const real_t*)table[j])[i], value);
        if (count) out[i] = value;
        if (dots == 0) add_squares(value, sums);
#pragma unroll
        for (int j = 0; j < MOST_VECTORS; ++j) {
            if (j >= dots) break;
            sums[j] += (double)value * ((const real_t*)table[count + j])[i];
        }
    }
    report(sums, dots, work, found);
}

// The first `kept` vectors become the rows of `rotation` times all `count`.
KERNEL rotate(long_t n, int count, int kept, const double* __restrict__ rotation,
              const long_t* __restrict__ table) {
    for (long_t i = first_thread(); i < n; i += all_threads()) {
        real_t old[MOST_VECTORS];
#pragma unroll
        for (int j = 0; j < MOST_VECTORS; ++j) old[j] = j < count ? ((const real_t*)table[j])[i] : 0;
#pragma unroll 1
        for (int row = 0; row < kept; ++row) {
            real_t value = 0;
#pragma unroll
            for (int j = 0; j < MOST_VECTORS; ++j)
                if (j < count) value = fma((real_t)rotation[row * count + j], old[j], value);
            ((real_t*)table[row])[i] = value;
        }
    }
}

KERNEL relax(long_t n, real_t* x, const real_t* b, const real_t* product, const real_t* weights,
             double weight, int adds) {
    for (long_t i = first_thread(); i < n; i += all_threads()) {
        const real_t factor = (real_t)weight * weights[i];
        x[i] = adds ? fma(factor, b[i] - product[i], x[i]) : factor * b[i];
    }
}
