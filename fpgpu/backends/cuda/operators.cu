// The single operators of the method, batched over members, with one thread for each value.
// Each mirrors the function of the same name in fpgpu/linalg. Arrays are (member, cell) or
// (member, x, y) in C order, and neighbours wrap around. A line has ny = 1.

__device__ __forceinline__ long long thread_index() {
  return (long long)blockIdx.x * blockDim.x + threadIdx.x;
}

// Chang-Cooper rates, as in flux/chang_cooper.py. A thread takes one face of
// (step, member, x, y), and writes to the cells on both sides.
template <class Real>
__global__ void assemble(long long count, int members, int nx, int ny, int along_y,
                         const Faces<Real> faces, const Geometry<Real> geometry, Real* down,
                         Real* up) {
  const long long index = thread_index();
  if (index >= count) return;
  const int faces_x = nx + !along_y, faces_y = ny + along_y;
  const int j = index % faces_y, i = index / faces_y % faces_x;
  const long long batch = index / faces_y / faces_x;
  const long long member = batch % members, step = batch / members;
  const int face = along_y ? j : i;

  const Speeds<Real> speeds(faces.velocity(step, member, i, j),
                            faces.diffusion(step, member, i, j) / geometry.spacing[face]);

  const long long above = (batch * nx + i) * ny + j;
  if (face < (along_y ? ny : nx)) down[above] = speeds.backward * geometry.down_scale[face];
  if (face > 0) up[above - (along_y ? 1 : ny)] = speeds.forward * geometry.up_scale[face - 1];
}

// One level of the exact cycle. Pair p is cells 3p and 3p + 1. The coarse cells are every
// 3p + 2, and then the cells left over. A thread takes one coarse cell and the pair below it.
struct Level {
  int pairs, coarse_cells, own, next, previous, cell;
  long long fine_row, coarse_row, pair_row, plane;

  __device__ Level(long long index, long long count, int cells) {
    pairs = cells / 3;
    coarse_cells = cells - 2 * pairs;
    own = index % coarse_cells;
    next = own + 1 < coarse_cells ? own + 1 : 0;
    previous = (own > 0 ? own : coarse_cells) - 1;
    cell = own < pairs ? 3 * own + 2 : own + 2 * pairs;
    const long long member = index / coarse_cells;
    fine_row = member * cells;
    coarse_row = member * coarse_cells;
    pair_row = member * pairs;
    plane = count / coarse_cells * pairs;
  }
  __device__ long long at(int field, int pair) const { return field * plane + pair_row + pair; }
};

enum { ONWARD, BACK, INVERSE_A, INVERSE_B, OUT_BELOW, OUT_ABOVE,
       A_FROM_BELOW, A_FROM_ABOVE, B_FROM_BELOW, B_FROM_ABOVE, PAIR_FIELDS };

template <class Real>
__device__ void eliminate_pair(const Real* down, const Real* up, const Real* sink, int cells,
                               int pair, Real (&f)[PAIR_FIELDS]) {
  const int a = 3 * pair, b = a + 1;
  const Real from_below = up[(a > 0 ? a : cells) - 1], from_above = down[b + 1];
  f[INVERSE_A] = 1 / (sink[a] + down[a] + up[a]);
  f[ONWARD] = up[a] * f[INVERSE_A];
  f[BACK] = down[b] * f[INVERSE_A];
  f[INVERSE_B] = 1 / (sink[b] + up[b] + f[BACK] * (sink[a] + down[a]));
  f[OUT_BELOW] = down[a];
  f[OUT_ABOVE] = up[b];
  f[B_FROM_BELOW] = from_below * f[ONWARD] * f[INVERSE_B];
  f[B_FROM_ABOVE] = from_above * f[INVERSE_B];
  f[A_FROM_BELOW] = from_below * f[INVERSE_A] + f[BACK] * f[B_FROM_BELOW];
  f[A_FROM_ABOVE] = f[BACK] * f[B_FROM_ABOVE];
}

// The tridiagonal factorisation. Each pair is worked out by both its neighbours, which is
// cheaper than a second launch.
template <class Real>
__global__ void eliminate(long long count, int cells, const Line<Real> fine, Real* factors,
                          const Line<Real> coarse) {
  const long long index = thread_index();
  if (index >= count) return;
  const Level level(index, count, cells);
  const Real *down = fine.down + level.fine_row, *up = fine.up + level.fine_row;
  const Real* sink = fine.sink + level.fine_row;
  Real own_down = down[level.cell], own_up = up[level.cell], own_sink = sink[level.cell];
  Real f[PAIR_FIELDS];
  if (level.own < level.pairs) {
    eliminate_pair(down, up, sink, cells, level.own, f);
#pragma unroll
    for (int field = 0; field < PAIR_FIELDS; ++field) factors[level.at(field, level.own)] = f[field];
    own_sink += sink[3 * level.own] * f[A_FROM_ABOVE] + sink[3 * level.own + 1] * f[B_FROM_ABOVE];
    own_down = f[OUT_BELOW] * f[A_FROM_ABOVE];
  }
  if (level.next < level.pairs) {
    eliminate_pair(down, up, sink, cells, level.next, f);
    own_sink += sink[3 * level.next] * f[A_FROM_BELOW] + sink[3 * level.next + 1] * f[B_FROM_BELOW];
    own_up = f[OUT_ABOVE] * f[B_FROM_BELOW];
  }
  coarse.down[index] = own_down, coarse.up[index] = own_up, coarse.sink[index] = own_sink;
}

template <class Real>
__device__ void solve_pair(const Level& level, const Real* factors, const Real* rhs, int pair,
                           Real& a, Real& b) {
  const Real rhs_a = rhs[level.fine_row + 3 * pair], rhs_b = rhs[level.fine_row + 3 * pair + 1];
  b = (rhs_b + factors[level.at(ONWARD, pair)] * rhs_a) * factors[level.at(INVERSE_B, pair)];
  a = rhs_a * factors[level.at(INVERSE_A, pair)] + factors[level.at(BACK, pair)] * b;
}

// The tridiagonal solve, on the way down.
template <class Real>
__global__ void reduce_pairs(long long count, int cells, const Real* factors, const Real* rhs,
                             Real* coarse) {
  const long long index = thread_index();
  if (index >= count) return;
  const Level level(index, count, cells);
  Real total = rhs[level.fine_row + level.cell], a, b;
  if (level.own < level.pairs) {
    solve_pair(level, factors, rhs, level.own, a, b);
    total += factors[level.at(OUT_ABOVE, level.own)] * b;
  }
  if (level.next < level.pairs) {
    solve_pair(level, factors, rhs, level.next, a, b);
    total += factors[level.at(OUT_BELOW, level.next)] * a;
  }
  coarse[index] = total;
}

// The tridiagonal solve, on the way up.
template <class Real>
__global__ void expand_pairs(long long count, int cells, const Real* factors, const Real* rhs,
                             const Real* coarse, Real* fine) {
  const long long index = thread_index();
  if (index >= count) return;
  const Level level(index, count, cells);
  const Real above = coarse[index], below = coarse[level.coarse_row + level.previous];
  fine[level.fine_row + level.cell] = above;
  if (level.own >= level.pairs) return;
  const int pair = level.own;
  Real a, b;
  solve_pair(level, factors, rhs, pair, a, b);
  fine[level.fine_row + 3 * pair] = a + factors[level.at(A_FROM_BELOW, pair)] * below +
                                    factors[level.at(A_FROM_ABOVE, pair)] * above;
  fine[level.fine_row + 3 * pair + 1] = b + factors[level.at(B_FROM_BELOW, pair)] * below +
                                        factors[level.at(B_FROM_ABOVE, pair)] * above;
}

// The tridiagonal solve at the bottom: a ring of one or two cells.
template <class Real>
__global__ void solve_smallest(long long count, int cells, const Line<Real> line, const Real* rhs,
                               Real* x) {
  const Real *down = line.down, *up = line.up, *sink = line.sink;
  const long long own = thread_index(), other = own ^ 1;
  if (own >= count) return;
  if (cells == 1) {
    x[own] = rhs[own] / sink[own];
    return;
  }
  const Real across = down[other] + up[other], total = sink[other] + across;
  x[own] = (rhs[own] + across / total * rhs[other]) /
           (sink[own] + (down[own] + up[own]) * (sink[other] / total));
}

// What comes over from a neighbour. Across a wall the cell that wraps around may have our own
// colour, and reading it would race with its update. Its rate is zero, so it is left unread.
template <class Real>
__device__ Real jump(const Real* rates, const Real* x, long long from) {
  const Real rate = rates[from];
  return rate != 0 ? rate * x[from] : 0;
}

template <class Real>
__device__ Real inflow(long long index, const FivePoint<Real>& system, const Real* x) {
  const int nx = system.nx, ny = system.ny, j = index % ny, i = index / ny % nx;
  const long long turn = (long long)nx * ny;
  const long long west = index - ny + (i > 0 ? 0 : turn), east = index + ny - (i + 1 < nx ? 0 : turn);
  Real total = jump(system.up_x, x, west) + jump(system.down_x, x, east);
  if (ny > 1) {
    const long long south = index - 1 + (j > 0 ? 0 : ny), north = index + 1 - (j + 1 < ny ? 0 : ny);
    total += jump(system.up_y, x, south) + jump(system.down_y, x, north);
  }
  return total;
}

// One colour of a Gauss-Seidel sweep.
template <class Real>
__global__ void smooth(long long count, const FivePoint<Real> system, const Colours<Real> colours,
                       int colour, const Real* rhs, Real* x) {
  const long long index = thread_index();
  if (index >= count) return;
  const int sum = colours.along_x[index / system.ny % system.nx] + colours.along_y[index % system.ny];
  if (sum % colours.number == colour)
    x[index] = (rhs[index] + inflow(index, system, x)) / system.diagonal[index];
}

template <class Real>
__global__ void residual(long long count, const FivePoint<Real> system, const Real* rhs,
                         const Real* x, Real* out) {
  const long long index = thread_index();
  if (index >= count) return;
  out[index] = rhs[index] + inflow(index, system, x) - system.diagonal[index] * x[index];
}

// One value of the product of two stencils, applied to `values` on an (mx, my) grid.
template <class Real>
__device__ Real transfer(long long index, const Stencil<Real>& along_x, const Stencil<Real>& along_y,
                         int mx, int my, const Real* values) {
  const int nx = along_x.indices.shape[0], ny = along_y.indices.shape[0];
  const int j = index % ny, i = index / ny % nx;
  values += index / ny / nx * mx * my;
  Real total = 0;
  for (int a = 0; a < along_x.indices.shape[1]; ++a)
    for (int b = 0; b < along_y.indices.shape[1]; ++b)
      total += along_x.weights(i, a) * along_y.weights(j, b) *
               values[along_x.indices(i, a) * my + along_y.indices(j, b)];
  return total;
}

template <class Real>
__global__ void restriction(long long count, const Stencil<Real> along_x,
                            const Stencil<Real> along_y, int mx, int my, const Real* fine,
                            Real* coarse) {
  const long long index = thread_index();
  if (index < count) coarse[index] = transfer(index, along_x, along_y, mx, my, fine);
}

template <class Real>
__global__ void prolongation(long long count, const Stencil<Real> along_x,
                             const Stencil<Real> along_y, int mx, int my, const Real* coarse,
                             Real* fine) {
  const long long index = thread_index();
  if (index < count) fine[index] += transfer(index, along_x, along_y, mx, my, coarse);
}

// Some halvings of the range of each rate's logarithm, as `line_rates` in linalg/tridiagonal/bisection.py.
// A thread takes one (member, mode).
template <class Real>
__global__ void bisect(long long count, int modes, int cells, int halvings, const Line<Real> line,
                       const int* orders, Real* lows, Real* widths) {
  const long long index = thread_index();
  if (index >= count) return;
  const long long row = index / modes * cells;
  const Real *down = line.down + row, *up = line.up + row, *sink = line.sink + row;
  Real low = lows[index], width = widths[index];
  for (int round = 0; round < halvings; ++round) {
    const Real trial = exp(low + (width /= 2));
    Real share = 0;
    int below = 0;
    for (int cell = 0; cell < cells; ++cell) {
      const Real excess = sink[cell] - trial + down[cell] * share, pivot = excess + up[cell];
      below += pivot < 0;
      share = excess / (pivot != 0 ? pivot : Real(1e-16) * (trial + up[cell]));
    }
    if (below <= orders[index]) low += width;
  }
  lows[index] = low, widths[index] = width;
}
