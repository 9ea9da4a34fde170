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
// Four blocks fit on a multiprocessor, so a grid of four for each runs in one wave.
#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, 4)

__device__ inline long_t first_thread() { return (long_t)blockIdx.x * BLOCK + threadIdx.x; }
__device__ inline long_t all_threads() { return (long_t)gridDim.x * BLOCK; }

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
        for (unsigned i = threadIdx.x; i < gridDim.x; i += BLOCK) sum += partials[j * gridDim.x + i];
        values[j] = block_sum(sum);
    }
    return threadIdx.x == 0;
}
