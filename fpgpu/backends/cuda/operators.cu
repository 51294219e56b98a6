// The single operators of the method, batched over members, with one thread for each value.
// Each mirrors the function of the same name in fpgpu/scheme. Arrays are (member, cell) or
// (member, x, y) in C order, and neighbours wrap around. A line has ny = 1.

__device__ __forceinline__ long long thread_index() {
  return (long long)blockIdx.x * blockDim.x + threadIdx.x;
}

// Chang-Cooper rates. A thread takes one face of (step, member, x, y) and writes to the cells
// on both sides. The inputs have any of these axes or not: a stride of 0 broadcasts.
template <class Real>
__global__ void assemble(long long count, int members, int nx, int ny, int along_y,
                         const Real* velocity, long long v_step, long long v_member,
                         long long v_x, long long v_y, const Real* diffusion, long long d_step,
                         long long d_member, long long d_x, long long d_y, const Real* spacing,
                         const Real* down_scale, const Real* up_scale, Real* down, Real* up) {
  const long long index = thread_index();
  if (index >= count) return;
  const int faces_x = nx + !along_y, faces_y = ny + along_y;
  const int j = index % faces_y, i = index / faces_y % faces_x;
  const long long batch = index / faces_y / faces_x;
  const long long member = batch % members, step = batch / members;
  const int face = along_y ? j : i;

  const Real v = velocity[step * v_step + member * v_member + i * v_x + j * v_y];
  const Real conductance =
      diffusion[step * d_step + member * d_member + i * d_x + j * d_y] / spacing[face];
  const Real peclet = fabs(v) / conductance;
  const Real against = peclet > Real(1e-17) ? fabs(v) / expm1(peclet) : conductance;

  const long long above = (batch * nx + i) * ny + j;
  if (face < (along_y ? ny : nx)) down[above] = (against + (v < 0 ? -v : 0)) * down_scale[face];
  if (face > 0) up[above - (along_y ? 1 : ny)] = (against + (v > 0 ? v : 0)) * up_scale[face - 1];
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
__global__ void eliminate(long long count, int cells, const Real* down, const Real* up,
                          const Real* sink, Real* factors, Real* coarse_down, Real* coarse_up,
                          Real* coarse_sink) {
  const long long index = thread_index();
  if (index >= count) return;
  const Level level(index, count, cells);
  down += level.fine_row, up += level.fine_row, sink += level.fine_row;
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
  coarse_down[index] = own_down, coarse_up[index] = own_up, coarse_sink[index] = own_sink;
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
__global__ void solve_smallest(long long count, int cells, const Real* down, const Real* up,
                               const Real* sink, const Real* rhs, Real* x) {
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
__device__ Real inflow(long long index, int nx, int ny, const Real* down_x, const Real* up_x,
                       const Real* down_y, const Real* up_y, const Real* x) {
  const int j = index % ny, i = index / ny % nx;
  const long long turn = (long long)nx * ny;
  const long long west = index - ny + (i > 0 ? 0 : turn), east = index + ny - (i + 1 < nx ? 0 : turn);
  Real total = jump(up_x, x, west) + jump(down_x, x, east);
  if (ny > 1) {
    const long long south = index - 1 + (j > 0 ? 0 : ny), north = index + 1 - (j + 1 < ny ? 0 : ny);
    total += jump(up_y, x, south) + jump(down_y, x, north);
  }
  return total;
}

// One colour of a Gauss-Seidel sweep.
template <class Real>
__global__ void smooth(long long count, int nx, int ny, const Real* down_x, const Real* up_x,
                       const Real* down_y, const Real* up_y, const Real* diagonal,
                       const Real* rhs, Real* x, const int* colours_x, const int* colours_y,
                       int colours, int colour) {
  const long long index = thread_index();
  if (index >= count) return;
  if ((colours_x[index / ny % nx] + colours_y[index % ny]) % colours != colour) return;
  x[index] = (rhs[index] + inflow(index, nx, ny, down_x, up_x, down_y, up_y, x)) / diagonal[index];
}

template <class Real>
__global__ void residual(long long count, int nx, int ny, const Real* down_x, const Real* up_x,
                         const Real* down_y, const Real* up_y, const Real* diagonal,
                         const Real* rhs, const Real* x, Real* out) {
  const long long index = thread_index();
  if (index >= count) return;
  const Real supply = rhs[index] + inflow(index, nx, ny, down_x, up_x, down_y, up_y, x);
  out[index] = supply - diagonal[index] * x[index];
}

// The value at one index of an (nx, ny) grid, from `values` on an (mx, my) grid.
template <class Real>
__device__ Real transfer(long long index, int nx, int ny, int mx, int my, int width_x,
                         const int* indices_x, const Real* weights_x, int width_y,
                         const int* indices_y, const Real* weights_y, const Real* values) {
  const int j = index % ny, i = index / ny % nx;
  values += index / ny / nx * mx * my;
  Real total = 0;
  for (int a = i * width_x; a < (i + 1) * width_x; ++a)
    for (int b = j * width_y; b < (j + 1) * width_y; ++b)
      total += weights_x[a] * weights_y[b] * values[indices_x[a] * my + indices_y[b]];
  return total;
}

template <class Real>
__global__ void restriction(long long count, int nx, int ny, int mx, int my, int width_x,
                            const int* indices_x, const Real* weights_x, int width_y,
                            const int* indices_y, const Real* weights_y, const Real* fine,
                            Real* coarse) {
  const long long index = thread_index();
  if (index >= count) return;
  coarse[index] = transfer(index, nx, ny, mx, my, width_x, indices_x, weights_x, width_y,
                           indices_y, weights_y, fine);
}

template <class Real>
__global__ void prolongation(long long count, int nx, int ny, int mx, int my, int width_x,
                             const int* indices_x, const Real* weights_x, int width_y,
                             const int* indices_y, const Real* weights_y, const Real* coarse,
                             Real* fine) {
  const long long index = thread_index();
  if (index >= count) return;
  fine[index] += transfer(index, nx, ny, mx, my, width_x, indices_x, weights_x, width_y,
                          indices_y, weights_y, coarse);
}
