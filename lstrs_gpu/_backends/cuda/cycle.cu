// The small levels of a V-cycle in one launch, for the `Level` of grid.cu or csr_level.cu.

// A level of `v_cycle`, with its own vectors: a spare x, and the next level's b and x.
struct CycleLevel {
    Level level;
    real_t *spare, *coarse_b, *coarse_x;
};

// A V-cycle in one block, whose barriers take the place of launches. Beneath its `count` levels
// lies a dense inverse of the order `order`, stored by columns. Each level smooths 2 `steps` times,
// into its spare x and its own in turn, and so ends in its own.
extern "C" __global__ void __launch_bounds__(BLOCK, 1)
v_cycle(int count, const long_t* table, int steps, const real_t* weights, int order,
        const real_t* inverse, const real_t* top_b, real_t* top_x) {
    const CycleLevel* levels = (const CycleLevel*)table;
    const Share share = {(index_t)threadIdx.x, BLOCK};
    const auto b_of = [&](int k) { return k ? levels[k - 1].coarse_b : top_b; };
    const auto x_of = [&](int k) { return k ? levels[k - 1].coarse_x : top_x; };
    const auto x_after = [&](int k, int done) { return done % 2 ? levels[k].spare : x_of(k); };
    const auto smooth = [&](int k, const Level& level, int first) {
        for (int done = first; done < first + steps; ++done) {
            const real_t weight = weights[done < steps ? done : 2 * steps - 1 - done];
            const real_t* x = done ? x_after(k, done) : nullptr;
            relax_level(share, level, b_of(k), x, weight, x_after(k, done + 1));
            __syncthreads();
        }
    };
    for (int k = 0; k < count; ++k) {
        const Level level = levels[k].level;
        smooth(k, level, 0);
        restrict_level(share, level, b_of(k), x_after(k, steps), levels[k].coarse_b);
        __syncthreads();
    }
    const real_t* b = b_of(count);
    for (int row = threadIdx.x; row < order; row += BLOCK) {
        double sum = 0;
#pragma unroll 8
        for (int column = 0; column < order; ++column)
            sum += (double)inverse[column * order + row] * b[column];
        x_of(count)[row] = (real_t)sum;
    }
    for (int k = count - 1; k >= 0; --k) {
        const Level level = levels[k].level;
        __syncthreads();
        prolong_level(share, level, x_after(k, steps), levels[k].coarse_x);
        __syncthreads();
        smooth(k, level, steps);
    }
}
