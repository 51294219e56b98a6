// The threads of a block. Each has a stack of its own, and runs until it has to wait for others.

enum { WARP = 32, MOST_THREADS = 1024, STACK_BYTES = 1 << 18 };
enum { READY, AT_BARRIER, IN_WARP_OPERATION, FINISHED };
typedef void* Place[5];  // Where to go on, as __builtin_setjmp notes it

typedef struct {
  Thread thread;
  Place place;
  int state;
  u32 mask;
  // What it offers to its warp. The first lane to go on may offer again before the last has read.
  u32 offers[2], turn;
} Fiber;

static Fiber fibers[MOST_THREADS];
static Place scheduler;
static void** arguments;
static u32 block_size, votes, tally;

// swapcontext would do, but it makes a system call each time.
static __attribute__((noipa)) void jump(Place to) { __builtin_longjmp(to, 1); }

static __attribute__((noipa)) void switch_to(Place from, Place to) {
  if (!__builtin_setjmp(from)) jump(to);
}

static void wait_in(Thread* thread, int state) {
  Fiber* const fiber = (Fiber*)thread;
  fiber->state = state;
  switch_to(fiber->place, scheduler);
}

static void serve(int rank) {
  for (;;) {
    wait_in(&fibers[rank].thread, FINISHED);
    running->run(&fibers[rank].thread, arguments);
  }
}

// Gives each thread a fresh stack. That is needed at first, and after a fault has stopped some.
static void make_fibers(void) {
  static char* stacks;
  if (!stacks) stacks = malloc((u64)MOST_THREADS * (STACK_BYTES + 320));
  for (volatile int rank = 0; rank < MOST_THREADS; ++rank) {
    ucontext_t context;
    getcontext(&context);
    // Stacks that lie a power of two apart would share a few lines of the cache.
    context.uc_stack = (stack_t){stacks + (u64)rank * (STACK_BYTES + 320), 0, STACK_BYTES};
    makecontext(&context, (void (*)(void))serve, 1, rank);
    if (!__builtin_setjmp(scheduler)) setcontext(&context);
  }
}

u32 barrier(Thread* thread, int vote) {
  votes += vote;
  wait_in(thread, AT_BARRIER);
  return tally;
}

static int offer(Thread* thread, u32 value, u32 mask) {
  Fiber* const fiber = (Fiber*)thread;
  fiber->offers[fiber->turn ^= 1] = value;
  fiber->mask = mask;
  wait_in(thread, IN_WARP_OPERATION);
  return fiber->turn;
}

u32 ballot(Thread* thread, int vote, u32 mask) {
  const int turn = offer(thread, vote, mask);
  const u32 first = thread->rank - thread->lane;
  u32 result = 0;
  for (u32 lane = 0; lane < WARP && first + lane < block_size; ++lane)
    result |= fibers[first + lane].offers[turn] << lane;
  return result & mask;
}

// As the PTX manual defines shfl.sync
u64 shuffle(Thread* thread, int mode, u32 value, u32 operand, u32 bounds, u32 mask) {
  const int turn = offer(thread, value, mask), own = thread->lane, step = operand % WARP;
  const int segment = bounds >> 8 & 31, limit = (own & segment) | (bounds & 31 & ~segment);
  const int lanes[] = {[UP] = own - step, [DOWN] = own + step, [BFLY] = own ^ step,
                       [IDX] = (own & segment) | (step & ~segment)};
  const u64 in_range = mode == UP ? lanes[mode] >= limit : lanes[mode] <= limit;
  return in_range << 32 | fibers[thread->rank - own + (in_range ? lanes[mode] : own)].offers[turn];
}

// Runs a warp until each of its threads is at a barrier, or has finished.
static void run_warp(Fiber* first, u32 count) {
  for (;;) {
    u32 waiting = 0, elsewhere = 0, named = 0;
    for (u32 lane = 0; lane < count; ++lane) {
      Fiber* const fiber = first + lane;
      if (fiber->state == READY || fiber->state == IN_WARP_OPERATION)
        switch_to(scheduler, fiber->place);
      if (fiber->state == IN_WARP_OPERATION) waiting |= 1u << lane, named |= fiber->mask;
      if (fiber->state == AT_BARRIER) elsewhere |= 1u << lane;
    }
    if (!waiting) return;
    if (named & elsewhere) fault("a warp operation that some lanes skip");
  }
}

static void run_block(void) {
  if (!running->waits) {
    for (u32 rank = 0; rank < block_size; ++rank) running->run(&fibers[rank].thread, arguments);
    return;
  }
  for (u32 rank = 0; rank < block_size; ++rank) fibers[rank].state = READY, fibers[rank].turn = 0;
  for (;; ++ticks.now) {
    votes = 0;
    for (u32 first = 0; first < block_size; first += WARP)
      run_warp(fibers + first, block_size - first < WARP ? block_size - first : WARP);
    u32 waiting = 0;
    for (u32 rank = 0; rank < block_size; ++rank)
      if (fibers[rank].state == AT_BARRIER) fibers[rank].state = READY, ++waiting;
    if (!waiting) return;
    if (is_ours && waiting < block_size) fault("a barrier that some threads skip");
    tally = votes;
  }
}

static void run_grid(const u32 grid[3], const u32 block[3]) {
  ticks.launch_began = ticks.now + 1;
  for (u32 rank = 0; rank < block_size; ++rank)
    fibers[rank].thread = (Thread){
        .tid = {rank % block[0], rank / block[0] % block[1], rank / block[0] / block[1]},
        .ntid = {block[0], block[1], block[2]}, .nctaid = {grid[0], grid[1], grid[2]},
        .lane = rank % WARP, .rank = rank, .is_checked = card.checks};
  for (u64 index = 0; index < (u64)grid[0] * grid[1] * grid[2]; ++index) {
    const u32 place[3] = {index % grid[0], index / grid[0] % grid[1], index / grid[0] / grid[1]};
    for (u32 rank = 0; rank < block_size; ++rank)
      memcpy(fibers[rank].thread.ctaid, place, sizeof place);
    begin_block();
    run_block();
  }
}
