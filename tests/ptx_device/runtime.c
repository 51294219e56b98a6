// The calls that CuPy makes to CUDA. Each takes the place of one of CuPy's own compiled wrappers,
// and so returns a Python object where that does, and raises Python's exceptions.
#undef _FORTIFY_SOURCE
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <ucontext.h>

#include "kernel.h"

typedef struct PyObject PyObject;
PyObject *Py_BuildValue(const char*, ...), *PyObject_CallFunction(PyObject*, const char*, ...);

// As `Card` in card.py
struct {
  u64 memory, in_use, peak, shared_limit, capability, checks, tape_mode;
  u64 launches, waits, uploads, uploaded, downloads, downloaded;
  double copying;  // The seconds that a replay has spent in its downloads
  PyObject *on_launch, *on_fault, *on_full;  // The last two raise.
} card;
enum { NO_TAPE, RECORDING, REPLAYING };

static Kernel* running;
static int is_ours;
static const char* last_fault;
static void* launcher[5];

static __attribute__((noipa, noreturn)) void fault(const char* what) {
  last_fault = what;
  __builtin_longjmp(launcher, 1);
}

#include "memory.c"
#include "threads.c"

static PyObject* report(const char* what, const char* where) {
  return PyObject_CallFunction(card.on_fault, "ss", what, where);
}

void trap(void) { fault("a trap"); }
PyObject* nothing(void) { return Py_BuildValue(""); }
PyObject* success(void) { return Py_BuildValue("i", 0); }
long zero(void) { return 0; }
long one(void) { return 1; }
long version(void) { return 12090; }

int attribute(int which) {
  enum { SHARED_BYTES = 8, WARP_SIZE = 10, MULTIPROCESSORS = 16, MAJOR = 75, MINOR, OPT_IN = 97 };
  switch (which) {
    case SHARED_BYTES: return 48 * 1024;
    case WARP_SIZE: return WARP;
    case MULTIPROCESSORS: return 84;
    case MAJOR: return card.capability / 10;
    case MINOR: return card.capability % 10;
    case OPT_IN: return card.shared_limit;
    default: return MOST_THREADS;
  }
}

void* device_memory(u64 size) {
  char* const data = allocate(size);
  if (!data) PyObject_CallFunction(card.on_full, "");
  return data;
}

PyObject* free_device_memory(char* data) { return release(data), nothing(); }
void* host_memory(u64 size) { return malloc(size); }
PyObject* free_host_memory(void* data) { return free(data), nothing(); }
PyObject* wait_for_device(void) { return ++card.waits, nothing(); }

PyObject* fill(char* at, int value, u64 size) {
  ++card.launches;
  if (card.tape_mode == REPLAYING) return nothing();
  if (!note_copy(at, size, 1)) return report("an access out of bounds", "a fill");
  return memset(at, value, size), nothing();
}

// A tape holds all that came to the host, each piece after its size. When it is replayed the device
// does nothing, and yet the host gets true numbers and takes its true branches.
static char* tape;
static u64 tape_length, tape_position;

void rewind_tape(void) {
  tape_position = 0;
  if (card.tape_mode == RECORDING) tape_length = 0;
}

int tape_has_ended(void) { return tape_position == tape_length; }

static void record(const char* data, u64 size) {
  tape = realloc(tape, tape_length + sizeof size + size);
  memcpy(tape + tape_length, &size, sizeof size);
  memcpy(tape + tape_length + sizeof size, data, size);
  tape_position = tape_length += sizeof size + size;
}

static double seconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

static PyObject* replay(char* to, u64 size) {
  if (tape_has_ended() || memcmp(tape + tape_position, &size, sizeof size))
    return report("a download that is not on the tape", "a replay");
  card.copying -= seconds();
  memcpy(to, tape + tape_position + sizeof size, size);
  card.copying += seconds();
  tape_position += sizeof size + size;
  return nothing();
}

PyObject* copy(char* to, char* from, u64 size, int direction) {
  enum { UPLOAD = 1, DOWNLOAD };
  if (direction == UPLOAD) ++card.uploads, card.uploaded += size;
  else if (direction == DOWNLOAD) ++card.downloads, card.downloaded += size;
  else ++card.launches;
  if (card.tape_mode == REPLAYING) return direction == DOWNLOAD ? replay(to, size) : nothing();
  if (!note_copy(from, size, 0) || !note_copy(to, size, 1))
    return report("an access out of bounds", "a copy");
  if (card.tape_mode == RECORDING && direction == DOWNLOAD) record(from, size);
  return memmove(to, from, size), nothing();
}

PyObject* set_attribute(Kernel* kernel, int which, int value) {
  enum { DYNAMIC_SHARED_BYTES = 8 };
  if (which == DYNAMIC_SHARED_BYTES) kernel->shared_opt_in = value;
  return nothing();
}

static int may_launch(const Kernel* kernel, const u32 grid[3], u32 dynamic_shared) {
  const u32 allowed = kernel->shared_opt_in ? kernel->shared_opt_in : 48 * 1024;
  return grid[0] && block_size && block_size <= kernel->most_threads && grid[1] < 1 << 16 &&
         dynamic_shared <= allowed && shared.size <= card.shared_limit;
}

PyObject* launch(Kernel* kernel, u32 gx, u32 gy, u32 gz, u32 bx, u32 by, u32 bz, u32 dynamic_shared,
                 void* stream, void** given) {
  static int has_fibers;
  const u32 grid[3] = {gx, gy, gz}, block[3] = {bx, by, bz};
  ++card.launches;
  if (card.tape_mode == REPLAYING) return nothing();
  running = kernel;
  is_ours = !strncmp(kernel->name, "_Z", 2);  // Only templates have mangled names.
  arguments = given;
  block_size = bx * by * bz;
  shared.size = kernel->static_shared + dynamic_shared;
  if (!may_launch(kernel, grid, dynamic_shared)) return report("an invalid launch", kernel->name);
  if (!has_fibers) make_fibers();
  has_fibers = 0;
  if (__builtin_setjmp(launcher)) return report(last_fault, running->name);
  run_grid(grid, block);
  has_fibers = 1;
  return PyObject_CallFunction(card.on_launch, "sII", kernel->name, gx, block_size);
}
