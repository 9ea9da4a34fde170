// Sweeps over vectors alone. A scalar is a number from the host, times one on the device unless
// its pointer is null.

#define MOST_TERMS 48
#define MOST_DOTS 16
#define MOST_ROTATED 16
#define TINY_SCALE 0x1p-600
#define HUGE_SCALE 0x1p600

typedef ByValue<double, MOST_TERMS> Weights;
typedef ByValue<const real_t*, MOST_TERMS> Terms;
typedef ByValue<const real_t*, MOST_DOTS> Others;
typedef ByValue<const double*, MOST_TERMS> Scalars;
typedef ByValue<real_t, MOST_ROTATED * MOST_ROTATED> Rotation;
typedef ByValue<real_t*, MOST_ROTATED> Rotated;

// CuPy compiles with -ftz=true, so float32 arithmetic takes a subnormal number for zero. Inside a
// solve vectors have lengths near 1, but g and x may be that small. These two conversions keep them.
__device__ inline double widened(double value) { return value; }

__device__ inline double widened(float value) {
    double wide = value;
#ifdef __CUDA_ARCH__
    asm("cvt.f64.f32 %0, %1;" : "=d"(wide) : "f"(value));
#endif
    return wide;
}

__device__ inline real_t narrowed(double value) {
    if (sizeof(real_t) == 8) return value;
    float narrow = (float)value;
#ifdef __CUDA_ARCH__
    asm("cvt.rn.f32.f64 %0, %1;" : "=f"(narrow) : "d"(value));
#endif
    return narrow;
}

// Sums of squares at three scales, of which one has neither overflowed nor underflowed.
__device__ inline void add_squares(double* sums, const Tile& tile) {
    EACH_POINT(p, TILE) {
        const double value = widened(tile.at[p]);
        sums[0] += value * value;
        if (sizeof(real_t) == 8) {
            sums[1] += (value * TINY_SCALE) * (value * TINY_SCALE);
            sums[2] += (value * HUGE_SCALE) * (value * HUGE_SCALE);
        }
    }
}

__device__ inline double length_of(const double* sums) {
    if (sizeof(real_t) == 8 && sums[0] > 1e300) return sqrt(sums[1]) * HUGE_SCALE;
    if (sizeof(real_t) == 8 && sums[0] < 1e-270) return sqrt(sums[2]) * TINY_SCALE;
    return sqrt(sums[0]);
}

// `dots` inner products; with 0, the length; with -1, nothing.
template <int MOST>
__device__ inline void store_reductions(double (&sums)[MOST], int dots, double* work,
                                        double* results) {
    if (dots < 0 || !grid_sums(sums, dots ? dots : sizeof(real_t) == 8 ? 3 : 1, work)) return;
    if (dots == 0) results[0] = length_of(sums);
#pragma unroll
    for (int j = 0; j < MOST; ++j)
        if (j < dots) results[j] = sums[j];
}

// out = w + weight x, with its inner products with a and b.
KERNEL axpy_dots(long_t n, const real_t* w, double factor, const double* scalar, const real_t* x,
                 real_t* out, int dots, const real_t* a, const real_t* b, double* work,
                 double* results) {
    const real_t weight = (real_t)(scalar ? factor * *scalar : factor);
    double sums[3] = {0, 0, 0};
    EACH_TILE(i, n) {
        const Tile value = tile_axpy(weight, load_tile(x, i, n), load_tile(w, i, n));
        store_tile(out, i, n, value);
        if (dots == 0) add_squares(sums, value);
        if (dots > 0) add_dot(sums[0], value, load_tile(a, i, n));
        if (dots > 1) add_dot(sums[1], value, load_tile(b, i, n));
    }
    store_reductions(sums, dots, work, results);
}

// A zero length belongs to a zero vector, and leaves it so.
KERNEL divide(long_t n, real_t* v, double factor, const double* scalar) {
    const double length = scalar ? factor * *scalar : factor, inverse = 1 / length;
    if (length == 0) return;
    EACH_TILE(i, n) {
        Tile tile = load_tile(v, i, n);
        EACH_POINT(p, TILE) {
            const double value = widened(tile.at[p]);
            tile.at[p] = narrowed(inverse < 1e300 ? value * inverse : value / length);
        }
        store_tile(v, i, n, tile);
    }
}

KERNEL scale(long_t n, real_t* v, double factor) {
    EACH_TILE(i, n) {
        Tile tile = load_tile(v, i, n);
        EACH_POINT(p, TILE) tile.at[p] = narrowed(widened(tile.at[p]) * factor);
        store_tile(v, i, n, tile);
    }
}

KERNEL widen(long_t n, const float* __restrict__ v, double* out) {
    for (long_t i = first_thread(); i < n; i += all_threads()) out[i] = widened(v[i]);
}

// out = the sum of `count` weighted vectors, with its inner products with `others`. Without
// weighted vectors, `out` is only read.
__device__ inline void combine(long_t n, int count, const Weights& weights,
                               const Terms& vectors, real_t* out, int dots,
                               const Others& others, double* work, double* results) {
    double sums[MOST_DOTS] = {};
    EACH_TILE(i, n) {
        Tile value = count ? Tile{} : load_tile(out, i, n);
#pragma unroll 2
        for (int j = 0; j < count; ++j)
            value = tile_axpy((real_t)weights.at[j], load_tile(vectors.at[j], i, n), value);
        if (count) store_tile(out, i, n, value);
        if (dots == 0) add_squares(sums, value);
#pragma unroll
        for (int j = 0; j < MOST_DOTS; ++j) {
            if (j >= dots) break;
            add_dot(sums[j], value, load_tile(others.at[j], i, n));
        }
    }
    store_reductions(sums, dots, work, results);
}

KERNEL combine_dots(long_t n, int count, Weights weights, Terms vectors, real_t* out, int dots,
                    Others others, double* work, double* results) {
    combine(n, count, weights, vectors, out, dots, others, work, results);
}

// The same, with each weight times a quotient of scalars. It is 0 unless the divisor is positive.
KERNEL combine_quotients(long_t n, int count, Weights factors, Scalars above, Scalars below,
                         Terms vectors, real_t* out, int dots, Others others, double* work,
                         double* results) {
    __shared__ Weights weights;
    if (const int j = threadIdx.x; j < count) {
        const double a = above.at[j] ? *above.at[j] : 1, b = below.at[j] ? *below.at[j] : 1;
        weights.at[j] = b > 0 ? factors.at[j] * (a / b) : 0;
    }
    __syncthreads();
    combine(n, count, weights, vectors, out, dots, others, work, results);
}

// The same sum for more vectors than arguments can hold, such as a Lanczos basis.
KERNEL combine_many(long_t n, int count, const double* __restrict__ weights,
                    const long_t* __restrict__ addresses, real_t* out) {
    EACH_TILE(i, n) {
        Tile value = {};
#pragma unroll 4
        for (int j = 0; j < count; ++j)
            value = tile_axpy((real_t)weights[j], load_tile((const real_t*)addresses[j], i, n), value);
        store_tile(out, i, n, value);
    }
}

// The first `kept` vectors become the rows of `rotation`, padded with zeros, times all `count`.
KERNEL rotate(long_t n, int count, int kept, Rotation rotation, Rotated vectors) {
    for (long_t i = first_thread(); i < n; i += all_threads()) {
        real_t old[MOST_ROTATED];
#pragma unroll
        for (int j = 0; j < MOST_ROTATED; ++j) old[j] = j < count ? vectors.at[j][i] : 0;
#pragma unroll
        for (int row = 0; row < MOST_ROTATED; ++row) {
            if (row >= kept) break;
            real_t value = 0;
#pragma unroll
            for (int j = 0; j < MOST_ROTATED; ++j)
                value = fma(rotation.at[row * MOST_ROTATED + j], old[j], value);
            vectors.at[row][i] = value;
        }
    }
}

// x += weight weights (b - product). Without a product, x starts from zero.
KERNEL relax(long_t n, real_t* x, const real_t* b, const real_t* product, const real_t* weights,
             double weight) {
    EACH_TILE(i, n) {
        const Tile right = load_tile(b, i, n), factors = load_tile(weights, i, n);
        Tile value = {}, left = {};
        if (product) value = load_tile(x, i, n), left = load_tile(product, i, n);
        EACH_POINT(p, TILE)
            value.at[p] = fma((real_t)weight * factors.at[p], right.at[p] - left.at[p], value.at[p]);
        store_tile(x, i, n, value);
    }
}
