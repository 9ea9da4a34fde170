// A level of the geometric multigrid. Each step is a kernel, and a function for cycle.cu.

struct Axis {
    int periodic, paired;
    long_t extent;
    // Null for the leading axes that a grid of fewer than three dimensions lacks.
    const real_t* faces;
};

struct Level {
    Axis z, y, x;
    const real_t* mass;
};

__device__ inline index_t halved(const Axis& axis) {
    return (axis.extent + axis.paired) >> axis.paired;
}

struct Cell {
    real_t residual, row_sum;
};

// A neighbour beyond a wall is loaded from the cell itself and dropped, which spares a branch.
__device__ inline void add_axis(Cell& cell, const Axis& axis, index_t face, const real_t* x,
                                index_t i, index_t stride, index_t at) {
    const real_t low = axis.faces[face], high = axis.faces[face + stride];
    cell.row_sum += 2 * (low + high);
    if (!x) return;
    const index_t last = axis.extent - 1, wrap = axis.periodic ? last * stride : 0;
    real_t before = x[i + (at > 0 ? -stride : wrap)], after = x[i + (at < last ? stride : -wrap)];
    if (!axis.periodic) before = at > 0 ? before : 0, after = at < last ? after : 0;
    cell.residual += low * (before - x[i]) + high * (after - x[i]);
}

// b - B x and B's absolute row sum. A null x stands for zero.
__device__ inline Cell cell_at(const Level& level, const real_t* b, const real_t* x, index_t z,
                               index_t y, index_t at) {
    const index_t ny = level.y.extent, nx = level.x.extent, line = z * ny + y, i = line * nx + at;
    Cell cell = {x ? b[i] - level.mass[i] * x[i] : b[i], level.mass[i]};
    add_axis(cell, level.x, i + line, x, i, 1, at);
    if (level.y.faces) add_axis(cell, level.y, i + z * nx, x, i, nx, y);
    if (level.z.faces) add_axis(cell, level.z, i, x, i, ny * nx, z);
    return cell;
}

__device__ inline void relax_level(Share share, const Level& level, const real_t* b,
                                   const real_t* x, real_t weight, real_t* out) {
    const index_t ny = level.y.extent, nx = level.x.extent, n = level.z.extent * ny * nx;
#pragma unroll 1
    for (index_t i = share.first; i < n; i += share.stride) {
        const Cell cell = cell_at(level, b, x, i / nx / ny, i / nx % ny, i % nx);
        out[i] = (x ? x[i] : 0) + weight * cell.residual / cell.row_sum;
    }
}

// The residual, summed over each coarse cell.
__device__ inline void restrict_level(Share share, const Level& level, const real_t* b,
                                      const real_t* x, real_t* coarse) {
    const int pz = level.z.paired, py = level.y.paired, px = level.x.paired;
    const index_t cy = halved(level.y), cx = halved(level.x), n = halved(level.z) * cy * cx;
#pragma unroll 1
    for (index_t i = share.first; i < n; i += share.stride) {
        const index_t z = i / cx / cy << pz, y = i / cx % cy << py, at = i % cx << px;
        real_t sum = 0;
#pragma unroll 1
        for (int corner = 0; corner < 8; ++corner) {
            const int dz = corner >> 2, dy = corner >> 1 & 1, dx = corner & 1;
            if (dz <= pz && dy <= py && dx <= px && z + dz < level.z.extent &&
                y + dy < level.y.extent && at + dx < level.x.extent)
                sum += cell_at(level, b, x, z + dz, y + dy, at + dx).residual;
        }
        coarse[i] = sum;
    }
}

__device__ inline void prolong_level(Share share, const Level& level, real_t* x,
                                     const real_t* coarse) {
    const int pz = level.z.paired, py = level.y.paired, px = level.x.paired;
    const index_t ny = level.y.extent, nx = level.x.extent, n = level.z.extent * ny * nx;
    const index_t cy = halved(level.y), cx = halved(level.x);
#pragma unroll 1
    for (index_t i = share.first; i < n; i += share.stride)
        x[i] += coarse[((i / nx / ny >> pz) * cy + (i / nx % ny >> py)) * cx + (i % nx >> px)];
}

KERNEL relax(Level level, const real_t* b, const real_t* x, real_t weight, real_t* out) {
    relax_level(share_of_grid(), level, b, x, weight, out);
}

KERNEL restrict_residual(Level level, const real_t* b, const real_t* x, real_t* coarse) {
    restrict_level(share_of_grid(), level, b, x, coarse);
}

KERNEL prolong(Level level, real_t* x, const real_t* coarse) {
    prolong_level(share_of_grid(), level, x, coarse);
}
