// What every module starts with. Compile with -DREAL=float|double and -DINDEX=int|long_t.
//
// Every kernel runs in blocks of BLOCK threads and strides over its work. Sums go by warp
// shuffles within a block, and the last block to finish adds up the blocks' sums. Both are in a
// fixed order, so the bits do not depend on how blocks are scheduled.

typedef long long long_t;
typedef REAL real_t;
typedef INDEX index_t;

#define BLOCK 256
#define WARP 32
// Four blocks fit on a multiprocessor, so a grid of four for each runs in one wave. A wide stencil
// asks for two, which gives its threads twice the registers.
#ifndef RESIDENT_BLOCKS
#define RESIDENT_BLOCKS 4
#endif
#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)

__device__ inline long_t first_thread() { return (long_t)blockIdx.x * BLOCK + threadIdx.x; }
__device__ inline long_t all_threads() { return (long_t)gridDim.x * BLOCK; }

// The points that a thread takes.
struct Share {
    index_t first, stride;
};

__device__ inline Share share_of_grid() {
    return {(index_t)first_thread(), (index_t)all_threads()};
}

// A short array that travels as a kernel's argument, and so needs no copy to the device.
template <typename T, int SIZE>
struct ByValue {
    T at[SIZE];
};

// Memory runs at full speed only if each thread has about 16 bytes of loads in flight. So a thread
// takes a tile of several points, BLOCK apart, and loads them all before it uses any.
constexpr int TILE = 16 / sizeof(real_t);
typedef ByValue<real_t, TILE> Tile;

#define EACH_TILE(i, n)                                                                    \
    _Pragma("unroll 1") for (long_t i = (long_t)blockIdx.x * BLOCK * TILE + threadIdx.x; \
                             i < (n); i += all_threads() * TILE)
#define EACH_POINT(p, points) _Pragma("unroll") for (int p = 0; p < (points); ++p)

// Points beyond the vector's end are loaded as zero, and are not stored.
__device__ inline Tile load_tile(const real_t* v, long_t i, long_t n) {
    Tile tile;
    EACH_POINT(p, TILE) tile.at[p] = p == 0 || i + p * BLOCK < n ? v[i + p * BLOCK] : 0;
    return tile;
}

__device__ inline void store_tile(real_t* v, long_t i, long_t n, const Tile& tile) {
    EACH_POINT(p, TILE) if (p == 0 || i + p * BLOCK < n) v[i + p * BLOCK] = tile.at[p];
}

// y + a x
__device__ inline Tile tile_axpy(real_t a, const Tile& x, Tile y) {
    EACH_POINT(p, TILE) y.at[p] = fma(a, x.at[p], y.at[p]);
    return y;
}

__device__ inline void add_dot(double& sum, const Tile& x, const Tile& y) {
    EACH_POINT(p, TILE) sum += (double)x.at[p] * y.at[p];
}

// The sum over each group of `lanes` neighbouring threads of a warp, given to them all.
template <typename T>
__device__ inline T group_sum(T value, int lanes) {
    for (int half = lanes / 2; half > 0; half /= 2)
        value += __shfl_xor_sync(0xffffffffu, value, half);
    return value;
}

__device__ inline double block_sum(double value) {
    __shared__ double warps[BLOCK / WARP];
    value = group_sum(value, WARP);
    if (threadIdx.x % WARP == 0) warps[threadIdx.x / WARP] = value;
    __syncthreads();
    value = 0;
    for (int warp = 0; warp < BLOCK / WARP; ++warp) value += warps[warp];
    __syncthreads();
    return value;
}

// Sums the first `count` values over the grid. True in the one thread that then holds the sums.
// `work` starts with a counter, which is left at zero, and has room for each block's sums.
template <int MOST>
__device__ inline bool grid_sums(double (&values)[MOST], int count, double* work) {
    __shared__ bool is_last;
    volatile double* partials = work + 1;
#pragma unroll
    for (int j = 0; j < MOST; ++j) {
        if (j >= count) break;
        values[j] = block_sum(values[j]);
        if (threadIdx.x == 0) partials[j * gridDim.x + blockIdx.x] = values[j];
    }
    if (gridDim.x == 1) return threadIdx.x == 0;
    if (threadIdx.x == 0) {
        __threadfence();
        is_last = atomicInc((unsigned*)work, gridDim.x - 1) == gridDim.x - 1;
        __threadfence();
    }
    __syncthreads();
    if (!is_last) return false;
#pragma unroll
    for (int j = 0; j < MOST; ++j) {
        if (j >= count) break;
        double sum = 0;
#pragma unroll 1
        for (unsigned i = threadIdx.x; i < gridDim.x; i += BLOCK) sum += partials[j * gridDim.x + i];
        values[j] = block_sum(sum);
    }
    return threadIdx.x == 0;
}
