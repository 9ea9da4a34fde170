// A level of the algebraic multigrid: kernels over the rows of csr.cu, and functions for cycle.cu.

// out = x + weight weights (b - B x)
KERNEL relax(MATRIX_PARAMETERS, const real_t* __restrict__ x, const real_t* b,
             const real_t* weights, real_t weight, real_t* out) {
    const auto load = [&](long_t i) { return b[i]; };
    each_row(MATRIX, x, load, [&](long_t i, real_t sum, real_t right) {
        out[i] = fma(weight * weights[i], right - sum, x[i]);
    });
}

// out = y + sign M x, where `out` may be y.
KERNEL product_add(MATRIX_PARAMETERS, const real_t* __restrict__ x, real_t sign, const real_t* y,
                   real_t* out) {
    const auto load = [&](long_t i) { return y[i]; };
    each_row(MATRIX, x, load, [&](long_t i, real_t sum, real_t old) { out[i] = old + sign * sum; });
}

KERNEL product(MATRIX_PARAMETERS, const real_t* __restrict__ x, real_t* out) {
    each_row(MATRIX, x, [](long_t) { return 0; }, [&](long_t i, real_t sum, int) { out[i] = sum; });
}

struct Csr {
    long_t rows;
    const index_t *starts, *columns;
    const real_t* values;
};

struct Level {
    Csr matrix, up, down;
    const real_t* weights;
    real_t* residual;
};

__device__ inline real_t row_times(const Csr& matrix, index_t row, const real_t* x) {
    real_t sum = 0;
#pragma unroll 4
    for (index_t k = matrix.starts[row]; k < matrix.starts[row + 1]; ++k)
        sum = fma(matrix.values[k], x[matrix.columns[k]], sum);
    return sum;
}

// A null x stands for zero.
__device__ inline void relax_level(Share share, const Level& level, const real_t* b,
                                   const real_t* x, real_t weight, real_t* out) {
    for (index_t i = share.first; i < level.matrix.rows; i += share.stride) {
        const real_t factor = weight * level.weights[i];
        out[i] = x ? fma(factor, b[i] - row_times(level.matrix, i, x), x[i]) : factor * b[i];
    }
}

// Only for the threads of one block.
__device__ inline void restrict_level(Share share, const Level& level, const real_t* b,
                                      const real_t* x, real_t* coarse) {
    for (index_t i = share.first; i < level.matrix.rows; i += share.stride)
        level.residual[i] = b[i] - row_times(level.matrix, i, x);
    __syncthreads();
    for (index_t i = share.first; i < level.down.rows; i += share.stride)
        coarse[i] = row_times(level.down, i, level.residual);
}

__device__ inline void prolong_level(Share share, const Level& level, real_t* x,
                                     const real_t* coarse) {
    for (index_t i = share.first; i < level.up.rows; i += share.stride)
        x[i] += row_times(level.up, i, coarse);
}
