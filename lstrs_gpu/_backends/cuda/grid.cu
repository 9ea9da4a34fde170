// A level of the geometric multigrid. `axes` has an extent, whether it is periodic and whether
// it is paired, for each of three axes. The first 3 - `dimensions` axes have no faces.

#define GRID_PARAMETERS                                                                  \
    const long_t* __restrict__ axes, int dimensions, const real_t* __restrict__ z_faces, \
        const real_t* __restrict__ y_faces, const real_t* __restrict__ x_faces,          \
        const real_t* __restrict__ mass
#define GRID axes, dimensions, z_faces, y_faces, x_faces, mass

struct Cell {
    real_t residual, row_sum;
};

__device__ inline void add_axis(Cell& cell, const real_t* face, const real_t* x, long_t stride,
                                long_t at, const long_t* axis, bool has_x) {
    const real_t low = face[0], high = face[stride];
    cell.row_sum += 2 * (low + high);
    if (!has_x) return;
    const long_t extent = axis[0], wrap = (extent - 1) * stride;
    const real_t before = at > 0 ? x[-stride] : axis[1] ? x[wrap] : 0;
    const real_t after = at < extent - 1 ? x[stride] : axis[1] ? x[-wrap] : 0;
    cell.residual += low * (before - x[0]) + high * (after - x[0]);
}

__device__ inline Cell cell_at(GRID_PARAMETERS, const real_t* b, const real_t* x, bool has_x,
                               long_t z, long_t y, long_t at) {
    const long_t ny = axes[3], nx = axes[6], line = z * ny + y, i = line * nx + at;
    Cell cell = {has_x ? b[i] - mass[i] * x[i] : b[i], mass[i]};
    add_axis(cell, x_faces + i + line, x + i, 1, at, axes + 6, has_x);
    if (dimensions > 1) add_axis(cell, y_faces + i + z * nx, x + i, nx, y, axes + 3, has_x);
    if (dimensions > 2) add_axis(cell, z_faces + i, x + i, ny * nx, z, axes, has_x);
    return cell;
}

KERNEL relax(GRID_PARAMETERS, const real_t* b, const real_t* x, int has_x, double weight,
             real_t* out) {
    const long_t ny = axes[3], nx = axes[6], n = axes[0] * ny * nx;
    for (long_t i = first_thread(); i < n; i += all_threads()) {
        const Cell cell = cell_at(GRID, b, x, has_x, i / nx / ny, i / nx % ny, i % nx);
        out[i] = (has_x ? x[i] : 0) + (real_t)weight * cell.residual / cell.row_sum;
    }
}

// The residual, summed over each coarse cell.
KERNEL restrict_residual(GRID_PARAMETERS, const real_t* b, const real_t* x, real_t* coarse) {
    const int pz = axes[2], py = axes[5], px = axes[8];
    const long_t cy = (axes[3] + py) >> py, cx = (axes[6] + px) >> px;
    for (long_t i = first_thread(); i < ((axes[0] + pz) >> pz) * cy * cx; i += all_threads()) {
        const long_t z = i / cx / cy << pz, y = i / cx % cy << py, at = i % cx << px;
        real_t sum = 0;
#pragma unroll 1
        for (int corner = 0; corner < 8; ++corner) {
            const int dz = corner >> 2, dy = corner >> 1 & 1, dx = corner & 1;
            if (dz <= pz && dy <= py && dx <= px && z + dz < axes[0] && y + dy < axes[3] &&
                at + dx < axes[6])
                sum += cell_at(GRID, b, x, true, z + dz, y + dy, at + dx).residual;
        }
        coarse[i] = sum;
    }
}

KERNEL prolong(const long_t* __restrict__ axes, real_t* x, const real_t* coarse) {
    const int pz = axes[2], py = axes[5], px = axes[8];
    const long_t ny = axes[3], nx = axes[6], cy = (ny + py) >> py, cx = (nx + px) >> px;
    for (long_t i = first_thread(); i < axes[0] * ny * nx; i += all_threads())
        x[i] += coarse[((i / nx / ny >> pz) * cy + (i / nx % ny >> py)) * cx + (i % nx >> px)];
}
