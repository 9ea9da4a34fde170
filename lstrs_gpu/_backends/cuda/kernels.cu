// The fused Lanczos kernels. Compile with -DREAL=float|double and -DINDEX=int|long_t.
//
// Every kernel runs in blocks of BLOCK threads and strides over its work. Sums go in two
// stages, one partial sum for each block and then their sum in a fixed order, so the bits
// do not depend on how blocks are scheduled.

typedef long long long_t;
typedef REAL real_t;
typedef INDEX index_t;

#define BLOCK 256
#define HUGE_SUM 1.7976931348623157e308

// What a sweep does with the product (A u)[i]; terms = (c, a, b) as in ScaledRecurrence.
#define PRODUCT 0  // out = A u
#define STEP 1     // out = c s A u - b before, and the partial sums of u.out
#define REPLAY 2   // out = c s A u - b before - a u, and total += weight out

#define DIRICHLET 0
#define PERIODIC 1

__device__ inline long_t first_thread() { return (long_t)blockIdx.x * BLOCK + threadIdx.x; }
__device__ inline long_t all_threads() { return (long_t)gridDim.x * BLOCK; }

// The sum or the maximum over each group of `lanes` neighbouring threads, given to them all.
template <bool MAXIMUM, typename T>
__device__ inline T reduce(T value, int lanes) {
    __shared__ T cells[BLOCK];
    const int thread = threadIdx.x, lane = thread & (lanes - 1);
    cells[thread] = value;
    __syncthreads();
    for (int half = lanes / 2; half > 0; half /= 2) {
        if (lane < half) {
            const T own = cells[thread], other = cells[thread + half];
            cells[thread] = MAXIMUM ? (other > own ? other : own) : own + other;
        }
        __syncthreads();
    }
    value = cells[thread - lane];
    __syncthreads();
    return value;
}

__device__ inline void write_partial(double value, double* partials) {
    value = reduce<false>(value, BLOCK);
    if (threadIdx.x == 0) partials[blockIdx.x] = value;
}

__device__ inline double sum_partials(const double* partials, int count) {
    double sum = 0;
    for (int i = threadIdx.x; i < count; i += BLOCK) sum += partials[i];
    return reduce<false>(sum, BLOCK);
}

// The part of a sweep that CSR and stencils share. `out` may be `before`.
struct Sweep {
    int mode;
    real_t scale, c, a, b, weight;
    const real_t *u, *before;
    real_t *out, *total;
    double dot;

    __device__ void finish_row(long_t i, real_t product) {
        if (mode == PRODUCT) {
            out[i] = product;
            return;
        }
        // Explicit fma, so that a replay rounds exactly as the step and its update did.
        real_t value = fma(-b, before[i], c * (scale * product));
        if (mode == STEP) {
            dot += (double)u[i] * value;
        } else {
            value = fma(-a, u[i], value);
            total[i] = fma(weight, value, total[i]);
        }
        out[i] = value;
    }
};

#define SWEEP_PARAMETERS                                                                   \
    int mode, double scale, const double* terms, double weight, const real_t* u,           \
        const real_t* before, real_t* out, real_t* total, double* partials
#define SWEEP                                                                              \
    {mode, (real_t)scale, (real_t)terms[0], (real_t)terms[1], (real_t)terms[2],            \
     (real_t)weight, u, before, out, total, 0.0}

// `lanes` threads share a row. Rows longer than `long_length` get a whole block each.
extern "C" __global__ void sweep_csr(
    long_t n, const index_t* __restrict__ starts, const index_t* __restrict__ columns,
    const real_t* __restrict__ values, int lanes, long_t long_length,
    const long_t* __restrict__ long_rows, long_t long_count, SWEEP_PARAMETERS) {
    Sweep sweep = SWEEP;
    const int rows_per_block = BLOCK / lanes, lane = threadIdx.x & (lanes - 1);
    for (long_t base = (long_t)blockIdx.x * rows_per_block; base < n;
         base += (long_t)gridDim.x * rows_per_block) {
        const long_t row = base + threadIdx.x / lanes;
        const long_t first = row < n ? starts[row] : 0, last = row < n ? starts[row + 1] : 0;
        const bool ours = row < n && last - first <= long_length;
        real_t sum = 0;
        if (ours)
            for (long_t k = first + lane; k < last; k += lanes)
                sum = fma(values[k], u[columns[k]], sum);
        if (lanes > 1) sum = reduce<false>(sum, lanes);
        if (ours && lane == 0) sweep.finish_row(row, sum);
    }
    for (long_t item = blockIdx.x; item < long_count; item += gridDim.x) {
        const long_t row = long_rows[item];
        real_t sum = 0;
        for (long_t k = (long_t)starts[row] + threadIdx.x; k < starts[row + 1]; k += BLOCK)
            sum = fma(values[k], u[columns[k]], sum);
        sum = reduce<false>(sum, BLOCK);
        if (threadIdx.x == 0) sweep.finish_row(row, sum);
    }
    if (mode == STEP) write_partial(sweep.dot, partials);
}

// The grid point that stands in for `position`, or -1 where the value is zero.
__device__ inline long_t landing(long_t position, long_t extent, int boundary) {
    while (position < 0 || position >= extent) {
        if (boundary == DIRICHLET) return -1;
        if (boundary == PERIODIC) position += position < 0 ? extent : -extent;
        else position = position < 0 ? -1 - position : 2 * extent - 1 - position;
    }
    return position;
}

// `axes` has an extent, a widest shift and a boundary for each of three axes.
// `shifts` has each tap's three shifts and its flat one.
extern "C" __global__ void sweep_stencil(
    long_t n, const long_t* __restrict__ axes, int taps, const long_t* __restrict__ shifts,
    const real_t* __restrict__ weights, double centre, int has_diagonal,
    const real_t* __restrict__ diagonal, SWEEP_PARAMETERS) {
    Sweep sweep = SWEEP;
    const long_t nz = axes[0], ny = axes[3], nx = axes[6];
    for (long_t i = first_thread(); i < n; i += all_threads()) {
        // Division in 64 bits is several times slower, and seldom needed.
        const long_t line = n >> 32 ? i / nx : (unsigned)i / (unsigned)nx;
        const long_t z = n >> 32 ? line / ny : (unsigned)line / (unsigned)ny;
        const long_t y = line - z * ny, x = i - line * nx;
        const bool inside = z >= axes[1] && z < nz - axes[1] && y >= axes[4] &&
                            y < ny - axes[4] && x >= axes[7] && x < nx - axes[7];
        real_t sum = (has_diagonal ? (real_t)centre + diagonal[i] : (real_t)centre) * u[i];
        for (int tap = 0; tap < taps; ++tap) {
            const long_t* shift = shifts + 4 * tap;
            long_t source = i + shift[3];
            if (!inside) {
                const long_t sz = landing(z + shift[0], nz, (int)axes[2]);
                const long_t sy = landing(y + shift[1], ny, (int)axes[5]);
                const long_t sx = landing(x + shift[2], nx, (int)axes[8]);
                if (sz < 0 || sy < 0 || sx < 0) continue;
                source = (sz * ny + sy) * nx + sx;
            }
            sum = fma(weights[tap], u[source], sum);
        }
        sweep.finish_row(i, sum);
    }
    if (mode == STEP) write_partial(sweep.dot, partials);
}

// `state` holds the terms (c, a, b) of the step and the length of u. Every block adds up
// the sweep's partial sums for itself, which spares a launch.
extern "C" __global__ void update(
    long_t n, const double* dots, int dot_count, const double* state, const real_t* u,
    real_t* out, double* alpha_out, double* squares) {
    const double length = state[3], dot = sum_partials(dots, dot_count);
    const double alpha = length > 0 ? dot / length : 0;
    const real_t a = length > 0 ? (real_t)(alpha / length) : 0;
    double square = 0;
    for (long_t i = first_thread(); i < n; i += all_threads()) {
        const real_t value = fma(-a, u[i], out[i]);
        out[i] = value;
        square += (double)value * value;
    }
    write_partial(square, squares);
    if (first_thread() == 0) *alpha_out = alpha;
}

// One block: the new length, and the next step's terms. After a breakdown they are zero.
extern "C" __global__ void finish_step(
    const double* squares, int count, double* state, double* scalars) {
    const double length = sqrt(sum_partials(squares, count));
    if (threadIdx.x == 0) {
        scalars[1] = length;
        state[0] = length > 0 ? 1 / length : 0;
        state[2] = length > 0 ? length / state[3] : 0;
        state[3] = length;
    }
}

// total = the sum of weights[j] times the vector at addresses[j], in order.
extern "C" __global__ void combine(
    long_t n, int count, const double* __restrict__ weights,
    const long_t* __restrict__ addresses, real_t* total) {
    for (long_t i = first_thread(); i < n; i += all_threads()) {
        real_t sum = 0;
        for (int j = 0; j < count; ++j)
            sum = fma((real_t)weights[j], ((const real_t*)addresses[j])[i], sum);
        total[i] = sum;
    }
}

// Six maxima for each block: minus the Gershgorin bound, the row sum, the largest entry,
// minus the smallest diagonal entry, the asymmetry, and whether a row is out of order.
extern "C" __global__ void survey_csr(
    long_t n, const index_t* __restrict__ starts, const index_t* __restrict__ columns,
    const real_t* __restrict__ values, double* found) {
    double most[6] = {-HUGE_SUM, 0, 0, -HUGE_SUM, 0, 0};
    for (long_t row = first_thread(); row < n; row += all_threads()) {
        double diagonal = 0, others = 0;
        for (long_t k = starts[row]; k < starts[row + 1]; ++k) {
            const long_t column = columns[k];
            const double value = values[k];
            if (k > starts[row] && column <= columns[k - 1]) most[5] = 1;
            if (column == row) diagonal = value;
            else others += fabs(value);
            long_t lo = starts[column], hi = starts[column + 1];
            const long_t end = hi;
            while (lo < hi) {
                const long_t middle = (lo + hi) / 2;
                if (columns[middle] < row) lo = middle + 1;
                else hi = middle;
            }
            const double mirror = lo < end && columns[lo] == row ? values[lo] : 0;
            most[2] = fmax(most[2], fabs(value));
            most[4] = fmax(most[4], fabs(value - mirror));
        }
        const double sum = others + fabs(diagonal);
        most[0] = fmax(most[0], others - diagonal);
        most[1] = sum == sum ? fmax(most[1], sum) : HUGE_SUM;
        most[3] = fmax(most[3], -diagonal);
    }
#pragma unroll
    for (int item = 0; item < 6; ++item) {
        const double value = reduce<true>(most[item], BLOCK);
        if (threadIdx.x == 0) found[6 * (long_t)blockIdx.x + item] = value;
    }
}
