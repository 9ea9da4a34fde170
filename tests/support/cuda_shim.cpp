// Runs CUDA C on the CPU. Blocks run in turn, and each thread of a block is a fiber that
// yields at __syncthreads. KERNELS names the source, and LAUNCHERS the generated entry points.
#undef _FORTIFY_SOURCE
#include <setjmp.h>
#include <ucontext.h>

#include <cmath>
#include <cstdlib>
#include <functional>

using std::fabs;
using std::fma;
using std::fmax;
using std::sqrt;

#define __global__
#define __device__
#define __shared__ static

struct Dim { unsigned x; };
static Dim threadIdx, blockIdx, blockDim, gridDim;

namespace fibers {
constexpr int MOST = 1024, STACK = 1 << 15;
static jmp_buf scheduler, places[MOST];
static bool started[MOST], finished[MOST];
static std::function<void()> body;

static void pause() {
    if (!_setjmp(places[threadIdx.x])) _longjmp(scheduler, 1);
}

static void serve() {
    for (;;) {
        body();
        finished[threadIdx.x] = true;
        pause();
    }
}

// swapcontext makes a system call, so it serves only to put a fiber on its own stack.
__attribute__((noinline)) static void resume(unsigned thread) {
    threadIdx.x = thread;
    if (_setjmp(scheduler)) return;
    if (started[thread]) _longjmp(places[thread], 1);
    static ucontext_t context;
    started[thread] = true;
    getcontext(&context);
    context.uc_stack = {std::malloc(STACK), 0, STACK};
    makecontext(&context, serve, 0);
    setcontext(&context);
}

// Returns 1 if some threads of a block left while others waited at a barrier.
static int launch(unsigned blocks, unsigned threads, bool backwards, std::function<void()> kernel) {
    body = kernel;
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

#include KERNELS
#include LAUNCHERS
