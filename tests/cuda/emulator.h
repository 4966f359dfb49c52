// Enough of CUDA to run an unchanged .cu file on a CPU.
//
// One loaded copy of the library is one multiprocessor: `__shared__` is static, and a block's threads are fibers that
// take turns at barriers and shuffles. Two copies on two OS threads run blocks concurrently.
//
// ThreadSanitizer sees each fiber as a thread, and is told of no order but CUDA's own: the start and end of a block,
// and __syncthreads. A shuffle orders no memory.
#include <pthread.h>
#include <ucontext.h>

#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __launch_bounds__(...)
#define __shared__ static
#define UNSEEN __attribute__((no_sanitize("thread", "address"), noinline))

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#define TSAN(call) call
#else
#define TSAN(call)
#endif

namespace emulator {

constexpr int MOST_THREADS = 1024, STACK_BYTES = 1 << 16;

struct Dimension { unsigned x; };
struct Barrier { int arrived, turn; char orders[2]; };
struct Fiber { void* resume[5]; void* identity; bool started, running; int shuffles; };

static Fiber fibers[MOST_THREADS + 1];  // the last is the scheduler
static Barrier block_barrier, warp_barriers[MOST_THREADS / 32];
static unsigned long long shuffled[2][MOST_THREADS];
static unsigned thread, block, threads, blocks;
static bool progressed;
static char block_start, block_end;
static void (*body)(void**);
static void** arguments;

UNSEEN static Dimension dimension(const unsigned& value) { return {value}; }
UNSEEN static void jump(Fiber& to) { __builtin_longjmp(to.resume, 1); }
UNSEEN static void fiber_main();

UNSEEN static void start(Fiber& fiber) {
  static ucontext_t context;
  getcontext(&context);
  context.uc_stack = {malloc(STACK_BYTES), 0, STACK_BYTES};
  makecontext(&context, fiber_main, 0);
  fiber.started = true;
  TSAN(__tsan_switch_to_fiber(fiber.identity = __tsan_create_fiber(0), __tsan_switch_to_fiber_no_sync));
  setcontext(&context);
}

UNSEEN static void transfer(Fiber& from, Fiber& to) {
  if (__builtin_setjmp(from.resume)) return;
  if (!to.started) start(to);
  TSAN(__tsan_switch_to_fiber(to.identity, __tsan_switch_to_fiber_no_sync));
  jump(to);
}

UNSEEN static void fiber_main() {
  for (;;) {
    TSAN(__tsan_acquire(&block_start));
    body(arguments);
    TSAN(__tsan_release(&block_end));
    fibers[thread].running = false;
    progressed = true;
    transfer(fibers[thread], fibers[MOST_THREADS]);
  }
}

UNSEEN static void wait(Barrier& barrier, int members) {
  const int turn = barrier.turn;
  progressed = true;
  if (++barrier.arrived == members) barrier.arrived = 0, ++barrier.turn;
  while (barrier.turn == turn) transfer(fibers[thread], fibers[MOST_THREADS]);
}

UNSEEN static void synchronize() {
  [[maybe_unused]] char* order = &block_barrier.orders[block_barrier.turn % 2];
  TSAN(__tsan_release(order));
  wait(block_barrier, threads);
  TSAN(__tsan_acquire(order));
}

UNSEEN static unsigned long long shuffle(unsigned long long bits, int partner) {
  unsigned long long* slots = shuffled[fibers[thread].shuffles++ % 2];
  slots[thread] = bits;
  wait(warp_barriers[thread / 32], 32);
  return slots[thread ^ partner];
}

struct Share { void (*body)(void**); void** arguments; unsigned first, step, blocks, threads; };

UNSEEN static void* run_share(void* given) {
  const Share& share = *static_cast<Share*>(given);
  body = share.body, arguments = share.arguments, blocks = share.blocks, threads = share.threads;
  Fiber& scheduler = fibers[MOST_THREADS];
  scheduler.started = true;
  TSAN(scheduler.identity = __tsan_get_current_fiber());
  for (block = share.first; block < blocks; block += share.step) {
    TSAN(__tsan_release(&block_start));
    for (unsigned i = 0; i < threads; ++i) fibers[i].running = true, fibers[i].shuffles = 0;
    for (bool waiting = true; waiting;) {
      waiting = progressed = false;
      for (thread = 0; thread < threads; ++thread) {
        if (fibers[thread].running) transfer(scheduler, fibers[thread]);
        waiting |= fibers[thread].running;
      }
      if (waiting && !progressed) fputs("emulator: some threads never reach a barrier\n", stderr), abort();
    }
    TSAN(__tsan_acquire(&block_end));
  }
  return nullptr;
}

template <class... Parameters, std::size_t... I>
static void call(void (*kernel)(Parameters...), void** values, std::index_sequence<I...>) {
  kernel(*static_cast<Parameters*>(values[I])...);
}

template <class... Parameters>
static void call(void (*kernel)(Parameters...), void** values) {
  call(kernel, values, std::index_sequence_for<Parameters...>());
}

// Each parameter as "p" (pointer), "f" or "i", followed by the bytes of it or of what it points to.
template <class... Parameters>
static void describe(void (*)(Parameters...), char* text) {
  ((text += sprintf(text, "%c%zu ", std::is_pointer_v<Parameters> ? 'p' : std::is_integral_v<Parameters> ? 'i' : 'f',
                    sizeof(std::remove_pointer_t<Parameters>))), ...);
}

}  // namespace emulator

extern "C" void* run_share(void* share) { return emulator::run_share(share); }

// Even blocks run here, and odd ones in `other`, which is run_share of a second copy of the library.
extern "C" void run_grid(emulator::Share* mine, void* (*other)(void*), emulator::Share* theirs) {
  pthread_t helper;
  if (other && pthread_create(&helper, nullptr, other, theirs)) abort();
  emulator::run_share(mine);
  if (other) pthread_join(helper, nullptr);
}

#define threadIdx emulator::dimension(emulator::thread)
#define blockIdx emulator::dimension(emulator::block)
#define gridDim emulator::dimension(emulator::blocks)
#define __syncthreads emulator::synchronize

static double __dadd_rn(double a, double b) { return a + b; }
static void __threadfence() {}  // the kernels that call it go on with atomics alone
static long long __double_as_longlong(double value) {
  long long bits;
  return memcpy(&bits, &value, sizeof bits), bits;
}
static unsigned __umulhi(unsigned a, unsigned b) { return (unsigned long long)a * b >> 32; }

template <class T>
static T __shfl_xor_sync(unsigned, T value, int partner) {
  unsigned long long bits = 0;
  memcpy(&bits, &value, sizeof value);
  bits = emulator::shuffle(bits, partner);
  memcpy(&value, &bits, sizeof value);
  return value;
}

template <class T>
static T atomicAdd(T* address, T term) {
  T seen, sum;
  __atomic_load(address, &seen, __ATOMIC_RELAXED);
  do sum = seen + term;
  while (!__atomic_compare_exchange(address, &seen, &sum, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
  return seen;
}

template <class T>
static void atomicMax(T* address, T value) {
  T seen = __atomic_load_n(address, __ATOMIC_RELAXED);
  while (seen < value && !__atomic_compare_exchange_n(address, &seen, value, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED)) {}
}
