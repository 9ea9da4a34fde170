// The rows of one stencil, for sweeps.cu. These are compiled in:
//
//   NZ, NY, NX   the extents             RZ, RY, RX   the widest shifts
//   BZ, BY, BX   the boundaries          HAS_DIAGONAL
//   TAPS(X), COUPLINGS(X)                X(dz, dy, dx, k) for each; TAP_COUNT, COUPLING_COUNT
//   POINTS       the size of a tile      BY_VALUE     whether the weights fit in an argument

#define DIRICHLET 0
#define PERIODIC 1
#define FLAT(dz, dy, dx) ((index_t)(((long_t)(dz) * NY + (dy)) * NX + (dx)))

// As arguments, the weights and the addresses of the couplings' values take up no registers.
// Those of a stencil too large for that are in device memory.
#if BY_VALUE
typedef ByValue<real_t, TAP_COUNT + 1> TapWeights;
typedef ByValue<const real_t*, COUPLING_COUNT + 1> Couplings;
#else
struct TapWeights { const real_t* at; };
struct Couplings { const real_t* const* at; };
#endif
#define MATRIX_PARAMETERS \
    TapWeights weights, real_t centre, const real_t* __restrict__ diagonal, Couplings couplings
#define MATRIX weights, centre, diagonal, couplings

// The grid point that stands in for `position`, or -1 where the value is zero.
template <int BOUNDARY>
__device__ inline index_t boundary_index(index_t position, index_t extent) {
    while (position < 0 || position >= extent) {
        if (BOUNDARY == DIRICHLET) return -1;
        if (BOUNDARY == PERIODIC) position += position < 0 ? extent : -extent;
        else position = position < 0 ? -1 - position : extent - 1 - (position - extent);
    }
    return position;
}

__device__ inline index_t source_of(index_t z, index_t y, index_t x) {
    z = boundary_index<BZ>(z, NZ), y = boundary_index<BY>(y, NY), x = boundary_index<BX>(x, NX);
    return z < 0 || y < 0 || x < 0 ? -1 : (z * NY + y) * NX + x;
}

// Along each axis, the interior has this many points, beginning at the widest shift.
#define IZ (NZ > 2 * RZ ? NZ - 2 * RZ : 0)
#define IY (NY > 2 * RY ? NY - 2 * RY : 0)
#define IX (NX > 2 * RX ? NX - 2 * RX : 0)
#define AT_LEAST_ONE(count) ((count) > 0 ? (count) : 1)

// From the first interior point to the last, each neighbour's flat index lies within the grid.
constexpr bool HAS_INTERIOR = IZ != 0 && IY != 0 && IX != 0;
constexpr index_t INTERIOR_BEGIN = HAS_INTERIOR ? FLAT(RZ, RY, RX) : 0;
constexpr index_t INTERIOR_END = HAS_INTERIOR ? FLAT(NZ, 0, 0) - INTERIOR_BEGIN : 0;
// Whole tiles cover most of that span. They begin where a warp's loads are aligned.
constexpr index_t ALIGNED = (INTERIOR_BEGIN + WARP - 1) / WARP * WARP, SPAN = BLOCK * POINTS;
constexpr index_t TILES_BEGIN = ALIGNED < INTERIOR_END ? ALIGNED : INTERIOR_END;
constexpr index_t TILES_END = TILES_BEGIN + (INTERIOR_END - TILES_BEGIN) / SPAN * SPAN;

__device__ inline unsigned as_unsigned(int i) { return i; }
__device__ inline unsigned long long as_unsigned(long_t i) { return i; }

// For a point of that span. Unsigned remainders take fewer instructions.
__device__ inline bool is_interior(index_t i) {
    const auto flat = as_unsigned(i), x = flat % NX, y = flat / NX % NY;
    return x - RX < AT_LEAST_ONE(IX) && (NZ == 1 || y - RY < AT_LEAST_ONE(IY));
}

template <typename Load, typename Use>
__device__ inline void each_row(MATRIX_PARAMETERS, const real_t* __restrict__ u, Load load,
                                Use use) {
#define OWN_TERM ((HAS_DIAGONAL ? centre + diagonal[i] : centre) * u[i])

    // The tiles. A point of the shell is summed too and then dropped, so that no load stands
    // behind a branch.
    const index_t stride = (index_t)all_threads();
#pragma unroll 1
    for (index_t first = TILES_BEGIN + blockIdx.x * SPAN + threadIdx.x; first < TILES_END;
         first += stride * POINTS) {
        real_t sums[POINTS];
        decltype(load(0)) loaded[POINTS];
        EACH_POINT(p, POINTS) {
            const long_t i = (long_t)first + p * BLOCK;
            real_t sum = OWN_TERM;
#define INNER_TAP(dz, dy, dx, k) sum = fma(weights.at[k], u[i + FLAT(dz, dy, dx)], sum);
#define INNER_COUPLING(dz, dy, dx, k)                            \
    sum = fma(couplings.at[k][i], u[i + FLAT(dz, dy, dx)], sum); \
    sum = fma(couplings.at[k][i - FLAT(dz, dy, dx)], u[i - FLAT(dz, dy, dx)], sum);
            TAPS(INNER_TAP) COUPLINGS(INNER_COUPLING)
            sums[p] = sum, loaded[p] = load(i);
        }
        EACH_POINT(p, POINTS)
            if (is_interior(first + p * BLOCK)) use((long_t)first + p * BLOCK, sums[p], loaded[p]);
    }

    // The shell: whole planes, then lines of the other planes, then ends of the other lines.
    // Last come the interior points before and after the tiles.
    const index_t planes = FLAT(NZ - IZ, 0, 0), lines = (index_t)IZ * (NY - IY) * NX;
    const index_t shell = planes + lines + (index_t)IZ * IY * (NX - IX);
    const index_t head = TILES_BEGIN - INTERIOR_BEGIN, tail = INTERIOR_END - TILES_END;
#pragma unroll 1
    for (index_t k = (index_t)first_thread(); k < shell + head + tail; k += stride) {
        const index_t j = k - planes, m = j - lines, rest = k - shell;
        index_t x, y, z;
        if (j < 0) {
            x = k % NX, y = k / NX % NY, z = k / NX / NY;
            z += z < RZ ? 0 : IZ;
        } else if (m < 0) {
            x = j % NX, y = j / NX % AT_LEAST_ONE(NY - IY), z = RZ + j / NX / AT_LEAST_ONE(NY - IY);
            y += y < RY ? 0 : IY;
        } else if (rest < 0) {
            const index_t line = m / AT_LEAST_ONE(NX - IX);
            x = m % AT_LEAST_ONE(NX - IX), y = RY + line % AT_LEAST_ONE(IY);
            z = RZ + line / AT_LEAST_ONE(IY), x += x < RX ? 0 : IX;
        } else {
            const index_t flat = rest < head ? INTERIOR_BEGIN + rest : TILES_END + (rest - head);
            if (!is_interior(flat)) continue;
            x = flat % NX, y = flat / NX % NY, z = flat / NX / NY;
        }
        const index_t i = (z * NY + y) * NX + x;
        real_t sum = OWN_TERM;
#define EDGE_TERM(dz, dy, dx, value)                                \
    {                                                               \
        const index_t at = source_of(z + (dz), y + (dy), x + (dx)); \
        if (at >= 0) sum = fma(value, u[at], sum);                  \
    }
#define EDGE_TAP(dz, dy, dx, k) EDGE_TERM(dz, dy, dx, weights.at[k])
#define EDGE_COUPLING(dz, dy, dx, k) \
    EDGE_TERM(dz, dy, dx, couplings.at[k][i]) EDGE_TERM(-(dz), -(dy), -(dx), couplings.at[k][at])
        TAPS(EDGE_TAP) COUPLINGS(EDGE_COUPLING)
        use(i, sum, load(i));
    }
}
