/* A CUDA device that does nothing, at once. Downloads are answered from a tape. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

extern void Py_IncRef(void*);
extern void* PyLong_FromLong(long);
extern char _Py_NoneStruct;

enum { LAUNCHES, WAITS, UPLOADED, DOWNLOADS, DOWNLOADED, OFF_TAPE, COUNTS };
enum { TO_DEVICE = 1, TO_HOST = 2 };
enum { PROCESSORS = 16, MAJOR = 75, MINOR = 76, SHARED_BYTES = 97 };

long long counts[COUNTS];
struct { void* data; size_t size; } * tape;
long long tape_length;

/* Most of CuPy's wrappers return a Python object. */
void* nothing(void) {
  Py_IncRef(&_Py_NoneStruct);
  return &_Py_NoneStruct;
}
void* success(void) { return PyLong_FromLong(0); }
intptr_t zero(void) { return 0; }
intptr_t one(void) { return 1; }
intptr_t version(void) { return 12090; }

int attribute(int which) {
  switch (which) {
    case PROCESSORS: return 68;
    case MAJOR: return 8;
    case MINOR: return 6;
    case SHARED_BYTES: return 101376;
    default: return 1024;
  }
}

/* Nothing ever reads these addresses. */
intptr_t device_memory(size_t size) {
  static intptr_t next = 1LL << 46;
  const intptr_t address = next;
  next += (size / 512 + 1) * 512;
  return address;
}
void* host_memory(size_t size) { return malloc(size); }

void* launch(void) { return ++counts[LAUNCHES], nothing(); }
void* waiting(void) { return ++counts[WAITS], nothing(); }

void* copy(void* to, void* from, size_t size, int direction) {
  if (direction == TO_DEVICE) {
    counts[UPLOADED] += size;
  } else if (direction == TO_HOST) {
    const long long at = counts[DOWNLOADS]++;
    counts[DOWNLOADED] += size;
    if (at < tape_length && tape[at].size == size)
      memcpy(to, tape[at].data, size);
    else
      memset(to, 0, size), ++counts[OFF_TAPE];
  } else {
    ++counts[LAUNCHES];
  }
  return nothing();
}
