// What a translated kernel and the device know of each other.
#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long u64;
typedef unsigned __int128 u128;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long s64;
typedef __int128 s128;
typedef float f32;
typedef double f64;

typedef struct {
  u32 tid[3], ntid[3], ctaid[3], nctaid[3];
  u32 lane, rank;  // Its number in its warp, and in its block
  int is_checked;
} Thread;

typedef struct {
  const char* name;
  void (*run)(Thread*, void** arguments);
  int waits;  // Whether its threads ever wait for each other
  u32 static_shared, most_threads;
  char* tables;  // The module's own variables
  u64 table_bytes;
  u32 shared_opt_in;
} Kernel;

enum { GLOBAL, SHARED, GENERIC };
enum { UP, DOWN, BFLY, IDX };

extern char shared_memory[];
void check_access(Thread*, u64 address, int size, int is_store, int space);
#define CHECK(...) if (__builtin_expect(thread->is_checked, 0)) check_access(thread, __VA_ARGS__)
void trap(void);
// Returns how many threads of the block voted yes.
u32 barrier(Thread*, int vote);
// Returns the lanes that voted yes, as bits.
u32 ballot(Thread*, int vote, u32 mask);
// Returns another lane's value, and in bit 32 whether that lane was in range.
u64 shuffle(Thread*, int mode, u32 value, u32 lane, u32 bounds, u32 mask);
