// The rows of a CSR matrix, for sweeps.cu, and the kernels that look it over.

// `lanes` threads share a row. A row longer than `long_length` has been summed in pieces
// beforehand: those of long row k begin at long_rows[2k + 1].
#define MATRIX_PARAMETERS                                                              \
    long_t n, const index_t* __restrict__ starts, const index_t* __restrict__ columns, \
        const real_t* __restrict__ values, int lanes, long_t long_length,              \
        long_t long_count, const long_t* __restrict__ long_rows, const double* pieces
#define MATRIX n, starts, columns, values, lanes, long_length, long_count, long_rows, pieces

// `add(k, sum)` gives the sum with entry k's term added.
template <typename Add, typename Use>
__device__ inline void sum_rows(MATRIX_PARAMETERS, Add add, Use use) {
    const int rows_per_block = BLOCK / lanes, lane = threadIdx.x & (lanes - 1);
    const int place = threadIdx.x / lanes;
    for (long_t base = (long_t)blockIdx.x * rows_per_block; base < n;
         base += (long_t)gridDim.x * rows_per_block) {
        const long_t row = base + place;
        const long_t first = row < n ? starts[row] : 0, last = row < n ? starts[row + 1] : 0;
        const bool ours = row < n && last - first <= long_length;
        real_t sum = 0;
        if (ours)
            for (long_t k = first + lane; k < last; k += lanes) sum = add(k, sum);
        sum = group_sum(sum, lanes);
        if (ours && lane == 0) use(row, sum);
    }
    for (long_t k = first_thread(); k < long_count; k += all_threads()) {
        double sum = 0;
        for (long_t j = long_rows[2 * k + 1]; j < long_rows[2 * k + 3]; ++j) sum += pieces[j];
        use(long_rows[2 * k], (real_t)sum);
    }
}

template <typename Load, typename Use>
__device__ inline void each_row(MATRIX_PARAMETERS, const real_t* __restrict__ u, Load load,
                                Use use) {
    sum_rows(
        MATRIX, [&](long_t k, real_t sum) { return fma(values[k], u[columns[k]], sum); },
        [&](index_t i, real_t sum) { use(i, sum, load(i)); });
}

KERNEL row_sums(MATRIX_PARAMETERS, real_t* out) {
    sum_rows(
        MATRIX, [&](long_t k, real_t sum) { return sum + (real_t)fabs(values[k]); },
        [&](index_t i, real_t sum) { out[i] = sum; });
}

// One block for each piece of a long row. `spans` has the first and the last entry of each.
template <typename Term>
__device__ inline void sum_pieces(long_t count, const long_t* spans, double* pieces, Term term) {
    for (long_t piece = blockIdx.x; piece < count; piece += gridDim.x) {
        double sum = 0;
        for (long_t k = spans[2 * piece] + threadIdx.x; k < spans[2 * piece + 1]; k += BLOCK)
            sum += term(k);
        sum = block_sum(sum);
        if (threadIdx.x == 0) pieces[piece] = sum;
    }
}

KERNEL piece_products(long_t count, const long_t* __restrict__ spans,
                      const index_t* __restrict__ columns, const real_t* __restrict__ values,
                      const real_t* __restrict__ u, double* pieces) {
    sum_pieces(count, spans, pieces, [&](long_t k) { return (double)values[k] * u[columns[k]]; });
}

KERNEL piece_sizes(long_t count, const long_t* __restrict__ spans,
                   const real_t* __restrict__ values, double* pieces) {
    sum_pieces(count, spans, pieces, [&](long_t k) { return fabs(values[k]); });
}

// The largest value in the block, given to its first thread.
__device__ inline double block_max(double value) {
    __shared__ double values[BLOCK];
    values[threadIdx.x] = value;
    __syncthreads();
    if (threadIdx.x == 0)
        for (int thread = 1; thread < BLOCK; ++thread) value = fmax(value, values[thread]);
    __syncthreads();
    return value;
}

// The first place in [lo, hi) whose item is at least `wanted`.
__device__ inline long_t lower_bound(const index_t* items, long_t lo, long_t hi, long_t wanted) {
    while (lo < hi) {
        const long_t middle = (lo + hi) / 2;
        if (items[middle] < wanted) lo = middle + 1;
        else hi = middle;
    }
    return lo;
}

// These give each entry a thread of its own, so that a long row costs no more than its share.
#define ENTRY_PARAMETERS                                                               \
    long_t n, const index_t* __restrict__ starts, const index_t* __restrict__ columns, \
        const real_t* __restrict__ values
#define EACH_ENTRY for (long_t k = first_thread(); k < starts[n]; k += all_threads())
#define ROW_OF(k) (lower_bound(starts, 0, n + 1, k + 1) - 1)

KERNEL diagonal(ENTRY_PARAMETERS, real_t* out) {
    for (long_t row = first_thread(); row < n; row += all_threads()) {
        const long_t end = starts[row + 1], at = lower_bound(columns, starts[row], end, row);
        out[row] = at < end && columns[at] == row ? values[at] : 0;
    }
}

// For each block: the largest entry, the asymmetry, and whether a row is out of order.
KERNEL survey(ENTRY_PARAMETERS, double* found) {
    double largest = 0, asymmetry = 0, disorder = 0;
    EACH_ENTRY {
        const long_t row = ROW_OF(k), column = columns[k], end = starts[column + 1];
        const long_t at = lower_bound(columns, starts[column], end, row);
        const double value = values[k], mirror = at < end && columns[at] == row ? values[at] : 0;
        if (k > starts[row] && column <= columns[k - 1]) disorder = 1;
        largest = fmax(largest, fabs(value));
        asymmetry = fmax(asymmetry, fabs(value - mirror));
    }
    largest = block_max(largest), asymmetry = block_max(asymmetry), disorder = block_max(disorder);
    double* own = found + 3 * blockIdx.x;
    if (threadIdx.x == 0) own[0] = largest, own[1] = asymmetry, own[2] = disorder;
}

KERNEL rescale(ENTRY_PARAMETERS, const real_t* __restrict__ factors, real_t* out) {
    EACH_ENTRY out[k] = values[k] * (factors[ROW_OF(k)] * factors[columns[k]]);
}

// The upper triangle, into one row of `bands` for each offset. Any other entry sets `missed`.
KERNEL split_bands(ENTRY_PARAMETERS, int count, const index_t* __restrict__ offsets,
                   real_t* bands, int* missed) {
    EACH_ENTRY {
        const long_t row = ROW_OF(k), offset = columns[k] - row;
        if (offset < 0 || values[k] == 0) continue;
        const long_t band = lower_bound(offsets, 0, count, offset);
        if (band < count && offsets[band] == offset) bands[band * n + row] = values[k];
        else *missed = 1;
    }
}
