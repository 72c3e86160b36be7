// Runs the CUDA kernels on the host, block by block. Each thread is a fibre, and __syncthreads
// passes control on, so a missing barrier gives wrong results here as it would on a device.
#undef _FORTIFY_SOURCE  // it forbids jumps between stacks
#include <setjmp.h>
#include <ucontext.h>

#include <cmath>
#include <cstring>
#include <functional>
#include <string>
#include <utility>
#include <vector>

struct Dim { unsigned x; };
static Dim threadIdx, blockIdx;
static std::vector<char> shared_memory;
static std::function<void()> body;

struct Fibre { jmp_buf place; bool done; };
static Fibre fibres[1024];
static jmp_buf scheduler;

static void __syncthreads() { if (!_setjmp(fibres[threadIdx.x].place)) _longjmp(scheduler, 1); }
static unsigned __umulhi(unsigned a, unsigned b) { return (unsigned long long)a * b >> 32; }
static void atomicAdd(int *cell, int value) { *cell += value; }

#define __global__
#define __device__
#define __shared__ static
#define DYNAMIC_SHARED(type, name) type *name = (type *)shared_memory.data()
#include KERNELS

static void fibre_main() {
    for (;;) {
        __syncthreads();
        body();
        fibres[threadIdx.x].done = true;
    }
}

__attribute__((noinline)) static void start_fibre() {
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {new char[1 << 16], 0, 1 << 16};
    makecontext(&context, fibre_main, 0);
    if (!_setjmp(scheduler)) setcontext(&context);
}

__attribute__((noinline)) static void resume() {
    if (!_setjmp(scheduler)) _longjmp(fibres[threadIdx.x].place, 1);
}

// 1 if only some threads reach a barrier, and 2 if a block writes past its shared memory.
static int run(unsigned blocks, unsigned threads, unsigned shared) {
    static unsigned started = 0;
    for (; started < threads; ++started) threadIdx.x = started, start_fibre();
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
        shared_memory.assign(shared + 64, 0x55);  // it does not start at zero
        for (unsigned t = 0; t < threads; ++t) fibres[t].done = false;
        for (unsigned done = 0; done < threads;) {
            for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x)
                resume(), done += fibres[threadIdx.x].done;
            if (done % threads) return 1;
        }
        for (unsigned i = 0; i < 64; ++i) if (shared_memory[shared + i] != 0x55) return 2;
    }
    return 0;
}

// NumPy's name for each parameter's type, with a star for an array.
static const char *name_of(int) { return "int32 "; }
static const char *name_of(u32) { return "uint32 "; }
static const char *name_of(const bool *) { return "bool* "; }
static const char *name_of(const int *) { return "int32* "; }
static const char *name_of(const i64 *) { return "int64* "; }
static const char *name_of(const double *) { return "float64* "; }

template <class... A> static std::string types_of(void (*)(A...)) {
    return (std::string() + ... + name_of(A{}));
}

template <class... A, size_t... I>
static void call(void (*kernel)(A...), void **values, std::index_sequence<I...>) {
    kernel(*(A *)values[I]...);
}

template <class... A> static void bind(void (*kernel)(A...), void **values) {
    body = [=] { call(kernel, values, std::index_sequence_for<A...>{}); };
}

#define EXPORT(kernel)                                                                     \
    extern "C" const char *kernel##_types() {                                              \
        static std::string types = types_of(kernel);                                       \
        return types.c_str();                                                              \
    }                                                                                      \
    extern "C" int kernel##_launch(unsigned blocks, unsigned threads, unsigned shared,     \
                                   void **values) {                                        \
        bind(kernel, values);                                                              \
        return run(blocks, threads, shared);                                               \
    }
EXPORT(counts_shared)
EXPORT(counts_global)
EXPORT(sums)
EXPORT(omissions)
EXPORT(crossing)
EXPORT(concordance)
EXPORT(grid)
EXPORT(feistel)
EXPORT(magnitude)
EXPORT(robust_centre)
EXPORT(tape_sums)
EXPORT(walk)
