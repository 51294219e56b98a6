// What both fused loops share. A block of LANES threads owns one member, and its cells are
// partitioned among them as fpgpu/backends/segments.py describes.

// All shared memory is dynamic: first the exchange buffers, then whatever the kernel adds.
extern __shared__ double shared_memory[];

// How the threads of a block see each other's values: by shuffles if it is one warp, and
// else through two buffers used in turns, so that one barrier for each exchange is enough.
template <int LANES>
struct Team {
  static constexpr int BUFFER_DOUBLES = LANES > 32 ? 2 * LANES : 0;
  int turn = 0;

  template <class T>
  __device__ __forceinline__ void post(T value) {
    if constexpr (LANES > 32) {
      turn ^= LANES;
      reinterpret_cast<T*>(shared_memory + turn)[threadIdx.x] = value;
      __syncthreads();
    }
  }
  // The `value` that another lane has just posted.
  template <class T>
  __device__ __forceinline__ T read(T value, int lane) const {
    if constexpr (LANES > 32)
      return reinterpret_cast<const T*>(shared_memory + turn)[lane & (LANES - 1)];
    else
      return __shfl_sync(0xffffffffu, value, lane & 31);
  }
  template <class T>
  __device__ __forceinline__ T neighbour(T value, int offset) {
    post(value);
    return read(value, int(threadIdx.x) + offset);
  }
  // Every thread gets the very same sum, so all may branch on it.
  template <class T>
  __device__ __forceinline__ T sum(T value) {
#pragma unroll
    for (int bit = 1; bit < 32; bit *= 2)
      value += __shfl_sync(0xffffffffu, value, (threadIdx.x ^ bit) & 31);
    if constexpr (LANES > 32) {
      post(value);
      value = 0;
#pragma unroll
      for (int first = 0; first < LANES; first += 32) value += read(value, first);
    }
    return value;
  }
  __device__ __forceinline__ bool any(bool condition) const {
    if constexpr (LANES > 32)
      return __syncthreads_or(condition);
    else
      return __any_sync(0xffffffffu, condition);
  }
};

// A tridiagonal system, cyclic or not, factored into registers.
template <class Real, int ROWS, int LANES>
struct Segments {
  static constexpr int LEVELS = LANES == 32 ? 5 : LANES == 64 ? 6 : LANES == 128 ? 7 : 8;
  static constexpr int LAST = ROWS - 1;
  int first;  // Row r is cell first + r,
  bool gap;   // unless it is row 0 and this lane has a gap there.
  Real inverse[ROWS], onward[ROWS], back[ROWS], from_below[ROWS], first_back;
  Real take_below[LEVELS], take_above[LEVELS];

  __device__ __forceinline__ Segments(const int* table)
      : first(table[LAST * LANES + threadIdx.x] - LAST), gap(table[threadIdx.x] < 0) {}

  __device__ __forceinline__ bool has(int row) const { return row > 0 || !gap; }
  __device__ __forceinline__ Real get(const Real* values, int row) const {
    return has(row) ? values[first + row] : 0;
  }

  // Every pivot is a sum of rates, so nothing cancels at any step size. `_factor` in
  // backends/cpu/exact.py has the formulas.
  __device__ __forceinline__ void factor(Team<LANES>& team, const Jumps<Real>& jumps, int step,
                                         Real shift) {
    const Real* const down = &jumps.down(step, blockIdx.x);
    const Real* const up = &jumps.up(step, blockIdx.x);
    const Real* const leak = &jumps.leak(step, blockIdx.x);
    // A gap passes everything through: it has no sink, and a unit rate back.
    Real to_below = first_back = gap ? 1 : down[first];
    Real sink = gap ? 0 : leak[first] + shift, sunk = 0;
    Real entering = team.neighbour(up[first + LAST], -1);
#pragma unroll
    for (int row = 0; row < LAST; ++row) {
      const Real leaving = get(up, row);
      inverse[row] = 1 / (sink + to_below + leaving);
      onward[row] = has(row) ? leaving * inverse[row] : 1;
      back[row] = down[first + row + 1] * inverse[row];
      from_below[row] = entering * inverse[row];
      sunk += from_below[row] * sink;
      entering *= onward[row];
      to_below *= back[row];
      sink = leak[first + row + 1] + shift + back[row] * sink;
    }
    Real to_above = team.neighbour(entering, 1);
    sink += team.neighbour(sunk, 1);
#pragma unroll
    for (int level = 0; level < LEVELS; ++level) {
      const int below = int(threadIdx.x) - (1 << level), above = threadIdx.x + (1 << level);
      const Real pivot = 1 / (sink + to_below + to_above);
      const Real sinks = sink * pivot, goes_down = to_below * pivot, goes_up = to_above * pivot;
      team.post(sinks);
      sink += to_below * team.read(sinks, below);
      sink += to_above * team.read(sinks, above);
      team.post(goes_down);
      to_below *= team.read(goes_down, below);
      take_above[level] = team.read(goes_down, above);
      team.post(goes_up);
      to_above *= team.read(goes_up, above);
      take_below[level] = team.read(goes_up, below);
    }
    inverse[LAST] = 1 / sink;
  }

  // Turns a right-hand side into the solution, with no division.
  __device__ __forceinline__ void solve(Team<LANES>& team, Real (&x)[ROWS]) const {
    Real returned = 0, to_below = first_back;
#pragma unroll
    for (int row = 0; row < LAST; ++row) {
      x[row + 1] += onward[row] * x[row];
      x[row] *= inverse[row];
      returned += to_below * x[row];
      to_below *= back[row];
    }
    Real coarse = x[LAST] + team.neighbour(returned, 1);
#pragma unroll
    for (int level = 0; level < LEVELS; ++level) {
      team.post(coarse);
      const Real below = team.read(coarse, int(threadIdx.x) - (1 << level));
      const Real above = team.read(coarse, threadIdx.x + (1 << level));
      coarse += take_below[level] * below + take_above[level] * above;
    }
    x[LAST] = coarse * inverse[LAST];
    const Real below = team.neighbour(x[LAST], -1);
#pragma unroll
    for (int row = LAST - 1; row >= 0; --row)
      x[row] = back[row] * x[row + 1] + (x[row] + from_below[row] * below);
    if (gap) x[0] = 0;
  }
};
