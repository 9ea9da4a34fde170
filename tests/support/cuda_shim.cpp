// Runs CUDA C on the CPU. Blocks run in turn, and each thread of a block is a fiber that yields
// at __syncthreads and at a shuffle. KERNELS names the source, and LAUNCHERS the entry points.
#include <ucontext.h>

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(threads, blocks)
#define UNCOUNTED __attribute__((no_sanitize_thread))

static inline float fma(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
namespace device {
static inline double fma(double a, double b, double c) { return __builtin_fma(a, b, c); }
}
using device::fma;
#define fabs __builtin_fabs
#define fmax __builtin_fmax
#define sqrt __builtin_sqrt

struct Dim { unsigned x; };
static Dim threadIdx, blockIdx, blockDim, gridDim;

namespace fibers {
constexpr int MOST = 256, STACK = 1 << 15;
static void *scheduler[5], *places[MOST][5];
// The odd size keeps the tops of the stacks in different sets of the cache.
static char stacks[MOST][STACK + 320];
static bool started[MOST], finished[MOST], turns[MOST];
static void (*body)(void**);
static void** arguments;

UNCOUNTED __attribute__((noinline)) static void jump(void** place) { __builtin_longjmp(place, 1); }

UNCOUNTED __attribute__((noinline)) static void pause() {
    if (!__builtin_setjmp(places[threadIdx.x])) jump(scheduler);
}

UNCOUNTED static void serve() {
    for (;;) {
        body(arguments);
        finished[threadIdx.x] = true;
        pause();
    }
}

// swapcontext makes a system call, so it serves only to put a fiber on its own stack.
UNCOUNTED __attribute__((noinline)) static void resume(unsigned thread) {
    threadIdx.x = thread;
    if (__builtin_setjmp(scheduler)) return;
    if (started[thread]) jump(places[thread]);
    static ucontext_t context;
    started[thread] = true;
    getcontext(&context);
    context.uc_stack = {stacks[thread], 0, STACK};
    makecontext(&context, serve, 0);
    setcontext(&context);
}

// Returns 1 if some threads of a block left while others waited at a barrier.
UNCOUNTED static int launch(unsigned blocks, unsigned threads, bool backwards,
                            void (*kernel)(void**), void** given) {
    body = kernel;
    arguments = given;
    gridDim.x = blocks;
    blockDim.x = threads;
    for (unsigned block = 0; block < blocks; ++block) {
        blockIdx.x = backwards ? blocks - 1 - block : block;
        for (unsigned done = 0; done < threads;) {
            for (unsigned i = 0; i < threads; ++i) {
                const unsigned thread = backwards ? threads - 1 - i : i;
                finished[thread] = false;
                resume(thread);
                done += finished[thread];
            }
            if (done != 0 && done != threads) return 1;
        }
    }
    return 0;
}
}  // namespace fibers

static void __syncthreads() { fibers::pause(); }
static void __threadfence() {}

static unsigned atomicInc(unsigned* counter, unsigned last) {
    const unsigned old = *counter;
    *counter = old >= last ? 0 : old + 1;
    return old;
}

// Every thread of the block must take part. Two sets of cells take turns, since a thread may
// reach its next shuffle before its partner has read this one.
template <typename T>
UNCOUNTED static T __shfl_xor_sync(unsigned, T value, int partner) {
    static T cells[2][fibers::MOST];
    const bool turn = fibers::turns[threadIdx.x] ^= true;
    cells[turn][threadIdx.x] = value;
    fibers::pause();
    return cells[turn][threadIdx.x ^ (partner & 31)];
}

#include KERNELS
#include LAUNCHERS
