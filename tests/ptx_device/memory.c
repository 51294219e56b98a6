// The device's memory, and the check of every access to it: for bounds, for values that were never
// written, and for races within a block and between blocks.
//
// A clock ticks when a block starts and when it passes a barrier. Blocks run one after another, so
// the time of an earlier access says whether anything orders it before the present one.

enum { MARGIN = 4096, WORD = 4, MOST_SHARED = 99 * 1024, MOST_ALLOCATIONS = 1 << 16 };
static const u32 SEVERAL = ~0u;

typedef struct {
  u32 written, writer;
  u32 first_read, last_read, reader;  // In the present launch
} History;

typedef struct {
  char* data;
  u64 size;
  u8* is_written;    // For each byte. An allocation that is not checked has none.
  History* past[2];  // For each byte that is accessed alone, and for each word
} Allocation;

static struct { u32 now, block_began, launch_began; } ticks;
static Allocation allocations[MOST_ALLOCATIONS];  // In the order of their addresses
static int allocation_count;
_Alignas(64) char shared_memory[MOST_SHARED];
static u8 shared_is_written[MOST_SHARED];
static Allocation shared = {shared_memory, 0, shared_is_written};

// How many allocations begin at or below an address, margins included
static int rank_of(u64 address) {
  int low = 0, high = allocation_count;
  while (low < high) {
    const int middle = (low + high) / 2;
    if ((u64)allocations[middle].data - MARGIN <= address) low = middle + 1;
    else high = middle;
  }
  return low;
}

static int is_near(const Allocation* allocation, u64 address) {
  return address - ((u64)allocation->data - MARGIN) < allocation->size + 2 * MARGIN;
}

static Allocation* allocation_at(u64 address) {
  const int rank = rank_of(address);
  return rank && is_near(&allocations[rank - 1], address) ? &allocations[rank - 1] : NULL;
}

static char* allocate(u64 size) {
  if (card.in_use + size > card.memory || allocation_count == MOST_ALLOCATIONS) return NULL;
  char* const data = (char*)aligned_alloc(256, size + 2 * MARGIN) + MARGIN;
  Allocation* const place = allocations + rank_of((u64)data);
  memmove(place + 1, place, (allocations + allocation_count++ - place) * sizeof *place);
  *place = (Allocation){data, size, card.checks ? calloc(size + 1, 1) : NULL};
  if (card.checks) memset(data, 0xff, size);  // Any float that is made of these is NaN.
  card.in_use += size;
  if (card.in_use > card.peak) card.peak = card.in_use;
  return data;
}

static void release(char* data) {
  Allocation* const place = allocation_at((u64)data);
  card.in_use -= place->size;
  free(data - MARGIN), free(place->is_written), free(place->past[0]), free(place->past[1]);
  memmove(place, place + 1, (allocations + --allocation_count - place) * sizeof *place);
}

// Notes a copy or a fill by the host. Returns whether it stays inside its allocation.
static int note_copy(char* at, u64 size, int is_store) {
  Allocation* const allocation = allocation_at((u64)at);
  if (!allocation) return 1;  // It is the host's own memory.
  if (at < allocation->data || at + size > allocation->data + allocation->size) return 0;
  if (is_store && allocation->is_written)
    memset(allocation->is_written + (at - allocation->data), 1, size);
  return 1;
}

static void begin_block(void) {
  ticks.block_began = ++ticks.now;
  if (card.checks) memset(shared_is_written, 0, shared.size);
}

static void check_order(History* past, u32 rank, int is_store, int is_shared) {
  // Each block has shared memory of its own, so there the blocks before do not count.
  const u32 since = is_shared ? ticks.block_began : ticks.launch_began;
  if (past->first_read < since) past->first_read = 0;
  const u32 conflict = is_store && past->first_read ? past->first_read : 0;
  if ((past->written >= since && past->written < ticks.block_began) ||
      (conflict && conflict < ticks.block_began))
    fault("a race between blocks");
  if ((past->written == ticks.now && past->writer != rank) ||
      (is_store && past->last_read == ticks.now && past->reader != rank))
    fault("a race within a block");
  if (is_store) {
    past->written = ticks.now;
    past->writer = rank;
    return;
  }
  past->reader = past->last_read == ticks.now && past->reader != rank ? SEVERAL : rank;
  past->last_read = ticks.now;
  if (!past->first_read) past->first_read = ticks.now;
}

void check_access(Thread* thread, u64 address, int size, int is_store, int space) {
  const int is_shared = space == SHARED || address - (u64)shared_memory < MOST_SHARED;
  Allocation* const allocation = is_shared ? &shared : allocation_at(address);
  if (address & (size - 1)) fault("a misaligned access");
  if (!allocation) {
    // A generic address may be that of a local variable.
    if (space == GENERIC || address - (u64)running->tables < running->table_bytes) return;
    fault("an access out of bounds");
  }
  const u64 offset = address - (u64)allocation->data;
  if (offset >= allocation->size || offset + size > allocation->size)
    fault(is_shared ? "an access past the end of shared memory" : "an access out of bounds");
  if (!allocation->is_written) return;
  if (is_store) memset(allocation->is_written + offset, 1, size);
  // CuPy's own kernels may copy what is unwritten, and rely on a warp's moving in step.
  if (!is_ours) return;
  if (!allocation->is_written[offset]) fault("a read of memory that was never written");

  const int in_words = size >= WORD, unit = in_words ? WORD : 1;
  History** const past = &allocation->past[in_words];
  if (!*past) *past = calloc((is_shared ? MOST_SHARED : allocation->size) / unit + 1, sizeof **past);
  for (int part = 0; part < size; part += unit)
    check_order(*past + (in_words ? (offset + part) / WORD : offset + part), thread->rank, is_store,
                is_shared);
}
