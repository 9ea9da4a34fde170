// Sweeps over a box lower <= x <= upper. Each point loads several arrays, so a thread needs no tile
// to keep memory busy. A NaN passes through all of them.

#define EACH_VARIABLE(i, n) for (long_t i = first_thread(); i < (n); i += all_threads())
#define BOX long_t n, const real_t *lower, const real_t *upper

__device__ inline real_t projection(real_t x, real_t low, real_t high) {
    return x < low ? low : x > high ? high : x;
}

__device__ inline bool is_held(real_t x, real_t gradient, real_t low, real_t high) {
    return (x <= low && gradient >= 0) || (x >= high && gradient <= 0);
}

__device__ inline real_t magnitude(real_t value) { return value < 0 ? -value : value; }

// The t at which x + t direction meets the bound ahead. Below the `slowest` speed for each unit of
// room, the division could overflow.
__device__ inline double breakpoint(real_t x, real_t direction, real_t ahead, double slowest,
                                    double never) {
    const real_t room = magnitude(ahead - x), speed = magnitude(direction);
    return speed > room * slowest ? room / speed : never;
}

KERNEL box_project(BOX, const real_t* x, real_t* out) {
    EACH_VARIABLE(i, n) out[i] = projection(x[i], lower[i], upper[i]);
}

// Without values, ones.
KERNEL box_unless_held(BOX, const real_t* x, const real_t* gradient, const real_t* values,
                       real_t* out) {
    EACH_VARIABLE(i, n)
        out[i] = is_held(x[i], gradient[i], lower[i], upper[i]) ? 0 : values ? values[i] : 1;
}

KERNEL box_room(BOX, const real_t* x, const real_t* direction, real_t* out) {
    EACH_VARIABLE(i, n) out[i] = magnitude((direction[i] > 0 ? upper[i] : lower[i]) - x[i]);
}

KERNEL box_unblocked(BOX, const real_t* x, const real_t* direction, real_t* out) {
    EACH_VARIABLE(i, n)
        out[i] = magnitude((direction[i] > 0 ? upper[i] : lower[i]) - x[i]) > 0 ? direction[i] : 0;
}

KERNEL box_breakpoints(BOX, const real_t* x, const real_t* direction, double slowest, double never,
                       real_t* out) {
    EACH_VARIABLE(i, n) {
        const real_t ahead = direction[i] > 0 ? upper[i] : lower[i];
        out[i] = (real_t)breakpoint(x[i], direction[i], ahead, slowest, never);
    }
}

// A variable whose breakpoint is at most `arrival` lands exactly on its bound.
KERNEL box_advance(BOX, const real_t* x, const real_t* direction, double slowest, double never,
                   double length, double arrival, real_t* out) {
    EACH_VARIABLE(i, n) {
        const real_t ahead = direction[i] > 0 ? upper[i] : lower[i];
        const real_t moved = projection(x[i] + (real_t)length * direction[i], lower[i], upper[i]);
        out[i] = breakpoint(x[i], direction[i], ahead, slowest, never) <= arrival ? ahead : moved;
    }
}

// out = free gradient. The results are the lengths of that, of the projected gradient off the face
// and as a whole, and of x's distance from the box. Each is summed at the scales of `length_of`.
KERNEL box_split_gradient(BOX, const real_t* x, const real_t* gradient, const real_t* face,
                          real_t* out, double* work, double* results) {
    double sums[12] = {};
    EACH_VARIABLE(i, n) {
        const real_t nearest = projection(x[i], lower[i], upper[i]), slope = gradient[i];
        const real_t projected = is_held(nearest, slope, lower[i], upper[i]) ? 0 : slope;
        const real_t parts[4] = {face[i] * slope, projected - face[i] * projected, projected,
                                 x[i] - nearest};
        out[i] = parts[0];
        EACH_POINT(j, 4) {
            const double value = parts[j];
            sums[j] += value * value;
            if (sizeof(real_t) == 8) {
                sums[4 + j] += (value * TINY_SCALE) * (value * TINY_SCALE);
                sums[8 + j] += (value * HUGE_SCALE) * (value * HUGE_SCALE);
            }
        }
    }
    if (!grid_sums(sums, sizeof(real_t) == 8 ? 12 : 4, work)) return;
    EACH_POINT(j, 4) {
        const double scales[3] = {sums[j], sums[4 + j], sums[8 + j]};
        results[j] = length_of(scales);
    }
}
