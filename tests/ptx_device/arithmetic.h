// The operations of PTX that C has no operator for.
#include <fenv.h>

#include "kernel.h"

#define as_f64(bits) ((union { u64 from; f64 to; }){bits}.to)
#define as_f32(bits) ((union { u32 from; f32 to; }){bits}.to)
#define bits_of_f64(value) ((union { f64 from; u64 to; }){value}.to)
#define bits_of_f32(value) ((union { f32 from; u32 to; }){value}.to)

// CuPy compiles with --ftz, under which single precision has no subnormal numbers.
static __attribute__((noinline, const)) f32 flushed(f32 x) {
  return __builtin_fabsf(x) < 0x1p-126f ? __builtin_copysignf(0, x) : x;
}

static f32 saturated(f32 x) { return x > 0 ? (x < 1 ? x : 1) : 0; }

static u32 significant_bits(u64 x) { return x ? 64 - __builtin_clzl(x) : 0; }

// A whole number as an integer of some width: the nearest one in range, and 0 for NaN.
static u64 clamped(f64 x, int width, int is_signed) {
  const u64 largest = ~0UL >> (64 - width + is_signed);
  if (x != x) return 0;
  if (x >= (f64)largest) return largest;
  if (x >= 0) return (u64)x;
  return !is_signed ? 0 : x <= -(f64)largest - 1 ? ~largest : (s64)x;
}

// Each hex digit of `choices` picks one of the eight bytes, or with its top bit that byte's sign.
static u32 permute(u32 low, u32 high, u32 choices) {
  u32 result = 0;
  for (int k = 0; k < 4; ++k) {
    const u32 choice = choices >> 4 * k;
    const s8 byte = ((u64)high << 32 | low) >> 8 * (choice & 7);
    result |= (u32)(u8)(choice & 8 ? byte >> 7 : byte) << 8 * k;
  }
  return result;
}

#define ROUNDED_FMA(type, fma)                                    \
  static type rounded_fma_##type(type a, type b, type c, int mode) { \
    fesetround(mode);                                             \
    volatile type first = a, result = fma(first, b, c);           \
    fesetround(FE_TONEAREST);                                     \
    return result;                                                \
  }
ROUNDED_FMA(f32, __builtin_fmaf)
ROUNDED_FMA(f64, __builtin_fma)
