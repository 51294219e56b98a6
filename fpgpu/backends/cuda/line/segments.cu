// What all fused loops share. A block of LANES threads owns one member, and its cells are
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
  __device__ __forceinline__ double least(double value) {
#pragma unroll
    for (int bit = 1; bit < 32; bit *= 2)
      value = fmin(value, __shfl_sync(0xffffffffu, value, (threadIdx.x ^ bit) & 31));
    if constexpr (LANES > 32) {
      post(value);
#pragma unroll
      for (int first = 0; first < LANES; first += 32) value = fmin(value, read(value, first));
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

// A member's part of the scratch memory, handed out in runs.
template <class Real>
struct Scratch {
  Real* next;
  int rows;

  __device__ __forceinline__ Scratch(const Partition<Real>& partition)
      : next(partition.scratch.data + partition.scratch.strides[0] * blockIdx.x),
        rows(partition.rows) {}
  __device__ __forceinline__ Real* take(int count) { return (next += count) - count; }
};

// A value for each of a thread's rows, in registers.
template <class Real, int ROWS, int LANES>
struct Column {
  Real values[ROWS];

  __device__ __forceinline__ Column(Scratch<Real>&) {}
  __device__ __forceinline__ Real& operator[](int row) { return values[row]; }
};

// ROWS = 0 stands for any number. They are in global memory, with the lanes side by side.
template <class Real, int LANES>
struct Column<Real, 0, LANES> {
  Real* values;

  __device__ __forceinline__ Column(Scratch<Real>& scratch)
      : values(scratch.take(scratch.rows * LANES) + threadIdx.x) {}
  __device__ __forceinline__ Real& operator[](int row) { return values[row * LANES]; }
};

// The jump rates through a cell's lower face: up from the cell below, and down from this one.
template <class Real>
struct Crossing {
  Real up, down;
};

// A tridiagonal system, cyclic or not, factored into columns.
template <class Real, int ROWS, int LANES>
struct Segments {
  static constexpr int LEVELS = LANES == 32 ? 5 : LANES == 64 ? 6 : LANES == 128 ? 7 : 8;

  int rows;
  int first;  // Row r is cell first + r,
  bool gap;   // unless it is row 0 and this lane has a gap there.
  Column<Real, ROWS, LANES> inverse, onward, back, from_below;
  Real first_back, take_below[LEVELS], take_above[LEVELS];

  __device__ __forceinline__ Segments(const Partition<Real>& partition, Scratch<Real>& scratch)
      : rows(partition.rows), first(partition.table[last() * LANES + threadIdx.x] - last()),
        gap(partition.table[threadIdx.x] < 0),
        inverse(scratch), onward(scratch), back(scratch), from_below(scratch) {}

  __device__ __forceinline__ int last() const { return (ROWS ? ROWS : rows) - 1; }
  __device__ __forceinline__ bool has(int row) const { return row > 0 || !gap; }

  // `rates` gives each cell's `crossing` and `leak`. Every pivot is a sum of rates, so nothing
  // cancels at any step size. `factor` in cpu/line/elimination.py has the formulas.
  template <class Rates>
  __device__ __forceinline__ void factor(Team<LANES>& team, const Rates& rates, Real shift) {
    // A gap passes everything through: it has no sink, and a unit rate back.
    const Crossing<Real> lowest = rates.crossing(first + gap);
    Real to_below = first_back = gap ? 1 : lowest.down;
    Real sink = gap ? 0 : rates.leak(first) + shift, sunk = 0, entering = lowest.up;
#pragma unroll
    for (int row = 0; row < last(); ++row) {
      const Crossing<Real> next = rates.crossing(first + row + 1);
      const Real leaving = has(row) ? next.up : 0, pivot = 1 / (sink + to_below + leaving);
      const Real goes_on = has(row) ? leaving * pivot : 1, returns = next.down * pivot;
      inverse[row] = pivot, onward[row] = goes_on, back[row] = returns;
      from_below[row] = entering * pivot;
      sunk += entering * pivot * sink;
      entering *= goes_on;
      to_below *= returns;
      sink = rates.leak(first + row + 1) + shift + returns * sink;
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
    inverse[last()] = 1 / sink;
  }

  // Turns a right-hand side into the solution, with no division.
  __device__ __forceinline__ void solve(Team<LANES>& team, Column<Real, ROWS, LANES>& x) {
    Real returned = 0, to_below = first_back, carried = x[0];
#pragma unroll
    for (int row = 0; row < last(); ++row) {
      const Real own = carried * inverse[row];
      carried = x[row + 1] + onward[row] * carried;
      x[row] = own;
      returned += to_below * own;
      to_below *= back[row];
    }
    Real coarse = carried + team.neighbour(returned, 1);
#pragma unroll
    for (int level = 0; level < LEVELS; ++level) {
      team.post(coarse);
      const Real below = team.read(coarse, int(threadIdx.x) - (1 << level));
      const Real above = team.read(coarse, threadIdx.x + (1 << level));
      coarse += take_below[level] * below + take_above[level] * above;
    }
    x[last()] = carried = coarse * inverse[last()];
    const Real below = team.neighbour(carried, -1);
#pragma unroll
    for (int row = last() - 1; row >= 0; --row)
      x[row] = carried = back[row] * carried + (x[row] + from_below[row] * below);
    if (gap) x[0] = 0;
  }
};
