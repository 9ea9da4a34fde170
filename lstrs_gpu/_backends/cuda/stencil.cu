// The rows of one stencil, for sweeps.cu. These are compiled in:
//
//   NZ, NY, NX   the extents             RZ, RY, RX   the widest shifts
//   BZ, BY, BX   the boundaries          HAS_DIAGONAL
//   TAPS(X), COUPLINGS(X)                X(dz, dy, dx, k) for each; TAP_COUNT, COUPLING_COUNT

#define DIRICHLET 0
#define PERIODIC 1
#define FLAT(dz, dy, dx) ((index_t)(((long_t)(dz) * NY + (dy)) * NX + (dx)))

// `arrays` has the address of each coupling's values.
#define MATRIX_PARAMETERS                                                              \
    const real_t* __restrict__ weights, double centre, const real_t* __restrict__ diagonal, \
        const long_t* __restrict__ arrays
#define MATRIX weights, centre, diagonal, arrays

// The grid point that stands in for `position`, or -1 where the value is zero.
template <int BOUNDARY>
__device__ inline index_t landing(index_t position, index_t extent) {
    while (position < 0 || position >= extent) {
        if (BOUNDARY == DIRICHLET) return -1;
        if (BOUNDARY == PERIODIC) position += position < 0 ? extent : -extent;
        else position = position < 0 ? -1 - position : extent - 1 - (position - extent);
    }
    return position;
}

__device__ inline index_t source_of(index_t z, index_t y, index_t x) {
    z = landing<BZ>(z, NZ), y = landing<BY>(y, NY), x = landing<BX>(x, NX);
    return z < 0 || y < 0 || x < 0 ? -1 : (z * NY + y) * NX + x;
}

// Along each axis, the interior has this many points, beginning at the widest shift.
#define IZ (NZ > 2 * RZ ? NZ - 2 * RZ : 0)
#define IY (NY > 2 * RY ? NY - 2 * RY : 0)
#define IX (NX > 2 * RX ? NX - 2 * RX : 0)
#define AT_LEAST_ONE(count) ((count) > 0 ? (count) : 1)

template <typename Use>
__device__ inline void each_row(MATRIX_PARAMETERS, const real_t* __restrict__ u, Use use) {
    real_t weight[TAP_COUNT + 1];
    const real_t* coupling[COUPLING_COUNT + 1];
    const real_t middle = (real_t)centre;
#define HOLD_TAP(dz, dy, dx, k) weight[k] = weights[k];
#define HOLD_COUPLING(dz, dy, dx, k) coupling[k] = (const real_t*)arrays[k];
    TAPS(HOLD_TAP) COUPLINGS(HOLD_COUPLING)
    (void)weight, (void)coupling;
#define OWN_TERM ((HAS_DIAGONAL ? middle + diagonal[i] : middle) * u[i])

    // The interior. The coordinates are carried along, so that the loop divides nothing.
    const index_t stride = (index_t)all_threads(), start = (index_t)first_thread();
    const index_t sx = stride % NX, sy = stride / NX % NY, sz = stride / NX / NY;
    index_t x = start % NX, y = start / NX % NY, z = start / NX / NY;
#pragma unroll 1
    for (index_t i = start; i < FLAT(NZ, 0, 0); i += stride) {
        if (x >= RX && x < RX + IX && (NY == 1 && RY == 0 || (y >= RY && y < RY + IY)) &&
            (NZ == 1 && RZ == 0 || (z >= RZ && z < RZ + IZ))) {
            const real_t* own = u + i;
            real_t sum = OWN_TERM;
#define INNER_TAP(dz, dy, dx, k) sum = fma(weight[k], own[FLAT(dz, dy, dx)], sum);
#define INNER_COUPLING(dz, dy, dx, k)                         \
    sum = fma(coupling[k][i], own[FLAT(dz, dy, dx)], sum);    \
    sum = fma(coupling[k][i - FLAT(dz, dy, dx)], own[-FLAT(dz, dy, dx)], sum);
            TAPS(INNER_TAP) COUPLINGS(INNER_COUPLING)
            (void)own;
            use(i, sum);
        }
        x += sx, y += sy, z += sz;
        if (x >= NX) x -= NX, ++y;
        if (NZ > 1 && y >= NY) y -= NY, ++z;
    }

    // The shell: whole planes, then lines of the other planes, then ends of the other lines.
    const index_t planes = FLAT(NZ - IZ, 0, 0), lines = (index_t)IZ * (NY - IY) * NX;
#pragma unroll 1
    for (index_t k = start; k < planes + lines + (index_t)IZ * IY * (NX - IX); k += stride) {
        const index_t j = k - planes, m = j - lines;
        if (j < 0) {
            x = k % NX, y = k / NX % NY, z = k / NX / NY;
            z += z < RZ ? 0 : IZ;
        } else if (m < 0) {
            x = j % NX, y = j / NX % AT_LEAST_ONE(NY - IY), z = RZ + j / NX / AT_LEAST_ONE(NY - IY);
            y += y < RY ? 0 : IY;
        } else {
            const index_t line = m / AT_LEAST_ONE(NX - IX);
            x = m % AT_LEAST_ONE(NX - IX), y = RY + line % AT_LEAST_ONE(IY);
            z = RZ + line / AT_LEAST_ONE(IY), x += x < RX ? 0 : IX;
        }
        const index_t i = (z * NY + y) * NX + x;
        real_t sum = OWN_TERM;
#define EDGE_TERM(dz, dy, dx, value)                                \
    {                                                               \
        const index_t at = source_of(z + (dz), y + (dy), x + (dx)); \
        if (at >= 0) sum = fma(value, u[at], sum);                  \
    }
#define EDGE_TAP(dz, dy, dx, k) EDGE_TERM(dz, dy, dx, weight[k])
#define EDGE_COUPLING(dz, dy, dx, k) \
    EDGE_TERM(dz, dy, dx, coupling[k][i]) EDGE_TERM(-(dz), -(dy), -(dx), coupling[k][at])
        TAPS(EDGE_TAP) COUPLINGS(EDGE_COUPLING)
        use(i, sum);
    }
}
