// Runs unchanged CUDA C++ on a CPU, for launches in one dimension.
//
// Each CUDA thread is a fiber, which runs until it reaches a barrier, a warp operation or its
// end. Blocks run one after another. Only barriers are declared to ThreadSanitizer as
// synchronisation, so it reports what would be a race on a device.
#include <math.h>
#include <sanitizer/asan_interface.h>
#include <sanitizer/tsan_interface.h>
#include <ucontext.h>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <numeric>
#include <random>
#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __shared__
#define __forceinline__ inline
#define __launch_bounds__(threads, least_blocks)

// The emulator's own state is shared between fibers by design.
#define UNWATCHED __attribute__((no_sanitize("thread"), noinline))
#ifdef __SANITIZE_THREAD__
#define IF_TSAN(statement) statement
#else
#define IF_TSAN(statement)
#endif

constexpr size_t SHARED_CAPACITY = 128 * 1024;
alignas(64) double shared_memory[SHARED_CAPACITY / sizeof(double)];

namespace emulator {

enum Outcome { OK, DIVERGED, PARTIAL_WARP, SHARED_OVERRUN };
enum State { READY, AT_BARRIER, AT_WARP_OPERATION, FINISHED };
constexpr int WARP = 32, MOST_THREADS = 1024, STACK_BYTES = 128 * 1024;
constexpr unsigned char POISON = 0xff;  // Reads as NaN, like memory that nothing has written.

struct Fiber {
  ucontext_t context;
  void* resume[5];
  bool started;
  void *stack, *sanitizer;
  State state;
  int line;
  unsigned barriers, offers;
  unsigned long long offered[2];  // Two, for a quick fiber may offer again before others read.
};

static Fiber fibers[MOST_THREADS];
static ucontext_t scheduler;
static void* scheduler_resume[5];
static void* scheduler_sanitizer;
static unsigned thread, block, threads, blocks;
static Outcome outcome;
static void (*body)(void**);
static void** arguments;
static char block_start, block_end, barrier_tokens[2];  // Addresses that stand for events

struct Index { unsigned x; };
UNWATCHED static Index current(const unsigned& value) { return {value}; }

// swapcontext makes a system call, so it serves only to start a fiber, and for the sanitizers.
#if defined(__SANITIZE_THREAD__) || defined(__SANITIZE_ADDRESS__)
constexpr bool SANITIZED = true;
#else
constexpr bool SANITIZED = false;
#endif
UNWATCHED static void jump(void** to) { __builtin_longjmp(to, 1); }

UNWATCHED static void enter(Fiber& fiber) {
  if (SANITIZED) return (void)swapcontext(&scheduler, &fiber.context);
  if (__builtin_setjmp(scheduler_resume)) return;
  if (std::exchange(fiber.started, true)) jump(fiber.resume);
  setcontext(&fiber.context);
}

UNWATCHED static void pause(State state, int line) {
  Fiber& self = fibers[thread];
  self.state = state;
  self.line = line;
  IF_TSAN(__tsan_switch_to_fiber(scheduler_sanitizer, __tsan_switch_to_fiber_no_sync));
  if (SANITIZED) return (void)swapcontext(&self.context, &scheduler);
  if (!__builtin_setjmp(self.resume)) jump(scheduler_resume);
}

// Leave a value for the others, wait for them, and return where theirs are.
UNWATCHED static int offer(unsigned long long value, State meeting, int line) {
  Fiber& self = fibers[thread];
  const int turn = self.offers++ % 2;
  self.offered[turn] = value;
  pause(meeting, line);
  return turn;
}

static bool barrier_vote, barrier_verdict;

UNWATCHED static bool barrier(bool vote, int line) {
  [[maybe_unused]] char* token = &barrier_tokens[fibers[thread].barriers++ % 2];
  barrier_vote |= vote;
  IF_TSAN(__tsan_release(token));
  pause(AT_BARRIER, line);
  IF_TSAN(__tsan_acquire(token));
  return barrier_verdict;
}

UNWATCHED static unsigned long long exchange(unsigned mask, unsigned long long bits, int lane, int line) {
  if (mask != 0xffffffffu) outcome = PARTIAL_WARP;
  const int turn = offer(bits, AT_WARP_OPERATION, line);
  return fibers[thread / WARP * WARP + (lane & (WARP - 1))].offered[turn];
}

template <class T>
T shuffle(unsigned mask, T value, int lane, int line) {
  unsigned long long bits = 0;
  memcpy(&bits, &value, sizeof value);
  bits = exchange(mask, bits, lane, line);
  memcpy(&value, &bits, sizeof value);
  return value;
}

UNWATCHED static bool any(unsigned mask, bool vote, int line) {
  if (mask != 0xffffffffu) outcome = PARTIAL_WARP;
  const int turn = offer(vote, AT_WARP_OPERATION, line);
  for (int lane = 0; lane < WARP; ++lane) vote |= fibers[thread / WARP * WARP + lane].offered[turn];
  return vote;
}

// CuPy compiles with -ftz=true, which flushes subnormal numbers in single precision only.
static bool flushing;
UNWATCHED static void set_flushing(bool on) {
#ifdef __SSE__
  _mm_setcsr((_mm_getcsr() & ~0x8040u) | (on ? 0x8040u : 0));
#endif
}

UNWATCHED static void fiber_main() {
  for (;;) {
    set_flushing(flushing);
    IF_TSAN(__tsan_acquire(&block_start));
    body(arguments);
    IF_TSAN(__tsan_release(&block_end));
    pause(FINISHED, 0);
  }
}

// A fiber is reused from one block to the next, unless an error left it inside a kernel.
UNWATCHED static void prepare(Fiber& fiber) {
  if (!fiber.stack || fiber.state != FINISHED) {
    if (!fiber.stack) fiber.stack = malloc(STACK_BYTES);
    fiber.started = false;
    getcontext(&fiber.context);
    fiber.context.uc_stack = {fiber.stack, 0, STACK_BYTES};
    makecontext(&fiber.context, fiber_main, 0);
    IF_TSAN(fiber.sanitizer = __tsan_create_fiber(0));
  }
  fiber.state = READY;
  fiber.barriers = fiber.offers = 0;
}

// Let a group of fibers go on, if all of them wait at the same place.
UNWATCHED static bool meet(unsigned first, unsigned count, State meeting) {
  if (first + count > threads) return false;
  for (unsigned each = first; each < first + count; ++each)
    if (fibers[each].state != meeting || fibers[each].line != fibers[first].line) return false;
  for (unsigned each = first; each < first + count; ++each) fibers[each].state = READY;
  return true;
}

// Order 0 is forward and 1 is backward. Any other seeds a shuffle.
static void arrange(unsigned* items, unsigned count, int order, std::mt19937& random) {
  std::iota(items, items + count, 0);
  if (order == 1) std::reverse(items, items + count);
  if (order > 1) std::shuffle(items, items + count, random);
}

// Each warp runs as far ahead as it can, which is the schedule that shows missing barriers.
UNWATCHED static void run_block(int order, std::mt19937& random) {
  unsigned warps[MOST_THREADS / WARP], lanes[WARP];
  const unsigned warp_count = (threads + WARP - 1) / WARP;
  do {
    barrier_verdict = barrier_vote;
    barrier_vote = false;
    arrange(warps, warp_count, order, random);
    for (unsigned w = 0; w < warp_count; ++w) {
      do {
        arrange(lanes, WARP, order, random);
        for (unsigned lane : lanes) {
          thread = warps[w] * WARP + lane;
          if (thread >= threads || fibers[thread].state != READY) continue;
          IF_TSAN(__tsan_switch_to_fiber(fibers[thread].sanitizer, __tsan_switch_to_fiber_no_sync));
          enter(fibers[thread]);
        }
      } while (meet(warps[w] * WARP, WARP, AT_WARP_OPERATION));
    }
  } while (meet(0, threads, AT_BARRIER));
  for (unsigned each = 0; each < threads; ++each)
    if (fibers[each].state != FINISHED) outcome = DIVERGED;
}

UNWATCHED static int launch(void (*kernel)(void**), void** given, int grid, int size, size_t shared,
                            int order, bool single) {
  flushing = single;
  body = kernel, arguments = given, blocks = grid, threads = size, outcome = OK;
  IF_TSAN(scheduler_sanitizer = __tsan_get_current_fiber());
  std::mt19937 random(order);
  unsigned char* const bytes = reinterpret_cast<unsigned char*>(shared_memory);
  const size_t guarded = shared + 256;
  for (int turn = 0; turn < grid && outcome == OK; ++turn) {
    block = order % 2 ? grid - 1 - turn : turn;
    memset(bytes, POISON, guarded);
    ASAN_POISON_MEMORY_REGION(bytes + shared, SHARED_CAPACITY - shared);
    for (unsigned each = 0; each < threads; ++each) prepare(fibers[each]);
    IF_TSAN(__tsan_release(&block_start));
    run_block(order, random);
    IF_TSAN(__tsan_acquire(&block_end));
    ASAN_UNPOISON_MEMORY_REGION(bytes, SHARED_CAPACITY);
    for (size_t at = shared; at < guarded; ++at)
      if (bytes[at] != POISON) outcome = SHARED_OVERRUN;
  }
  set_flushing(false);
  return outcome;
}

template <class... Parameters, size_t... Position>
void call(void (*kernel)(Parameters...), void** values, std::index_sequence<Position...>) {
  kernel(*static_cast<Parameters*>(values[Position])...);
}
template <class... Parameters>
void call(void (*kernel)(Parameters...), void** values) {
  call(kernel, values, std::index_sequence_for<Parameters...>{});
}

// A word for each parameter: '*' for a pointer or '=', then NumPy's kind and size.
template <class T>
void describe_one(char*& text) {
  using Value = std::remove_cv_t<std::remove_pointer_t<T>>;
  const char kind = std::is_class_v<Value>            ? 'V'
                    : std::is_same_v<Value, bool>     ? 'b'
                    : std::is_floating_point_v<Value> ? 'f'
                                                      : 'i';
  text += sprintf(text, "%c%c%zu ", std::is_pointer_v<T> ? '*' : '=', kind, sizeof(Value));
}
template <class... Parameters>
void describe(void (*)(Parameters...), char* text) {
  (describe_one<Parameters>(text), ...);
}

}  // namespace emulator

#define threadIdx emulator::current(emulator::thread)
#define blockIdx emulator::current(emulator::block)
#define blockDim emulator::current(emulator::threads)
#define gridDim emulator::current(emulator::blocks)
#define __syncthreads() emulator::barrier(false, __LINE__)
#define __syncthreads_or(vote) emulator::barrier(vote, __LINE__)
#define __shfl_sync(mask, value, lane) emulator::shuffle(mask, value, lane, __LINE__)
#define __any_sync(mask, vote) emulator::any(mask, vote, __LINE__)

#define EXPORT_KERNEL(number, ...)                                                            \
  extern "C" __attribute__((visibility("default"))) int launch_##number(                      \
      void** values, int grid, int size, size_t shared, int order) {                          \
    const auto kernel = [](void** given) { emulator::call(__VA_ARGS__, given); };             \
    return emulator::launch(kernel, values, grid, size, shared, order,                        \
                            strstr(#__VA_ARGS__, "<float"));                                  \
  }                                                                                           \
  extern "C" __attribute__((visibility("default"))) void describe_##number(char* text) {      \
    emulator::describe(__VA_ARGS__, text);                                                    \
  }
