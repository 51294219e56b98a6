// The operators of the plane, for a block of members. Arrays are (member, x, y) in C order.

template <class Real>
__device__ __forceinline__ Real bernoulli(Real z) {
  const Real size = fmax(fabs(z), Real(1e-17));
  return size / expm1(size) + fmax(-z, Real(0));
}

// As `flux_factor` in discretization/corrected.py. `logs` points at the first cell of the line.
template <class Real>
__device__ Real flux_factor(Real velocity, Real conductance, const Real* logs, int stride, int cells,
                            int face, bool ring, Real fade) {
  Real rises[3];
#pragma unroll
  for (int k = 0; k < 3; ++k) {
    int below = face - 2 + k;
    below = ring ? (below + 2 * cells) % cells : below < 0 ? 0 : below > cells - 2 ? cells - 2 : below;
    const Real rise = logs[(below + 1) % cells * stride] - logs[below * stride];
    rises[k] = fmin(fmax(rise, Real(-3)), Real(3));
  }
  const Real w = fmin(fmax(fabs(velocity) / conductance, Real(1e-17)), Real(1e30));
  const Real against = bernoulli(w), sign = velocity < 0 ? -1 : 1;
  const Real theta = w < Real(0.05) ? w / 6 - w * w * w / 360 : 1 - 2 * (1 - against) / w;
  const Real bend = (1 + sign * theta) * (rises[1] - rises[0]) + (1 - sign * theta) * (rises[2] - rises[1]);
  const Real rise = sign * rises[1];
  const Real factor = exp(bend / -12) * bernoulli(-rise) * bernoulli(rise - w) / (against + w);
  return 1 + (factor - 1) * fmax(theta, fade);
}

// As `assemble`, for one step of the corrected flux. A thread takes one face.
template <class Real>
__global__ void assemble_corrected(long long count, int nx, int ny, int along_y, int ring,
                                   const Faces<Real> faces, const Geometry<Real> geometry,
                                   const Real* fade, const Real* logs, Real* down, Real* up) {
  const long long index = thread_index();
  if (index >= count) return;
  const int faces_x = nx + !along_y, faces_y = ny + along_y;
  const int j = index % faces_y, i = index / faces_y % faces_x;
  const long long member = index / faces_y / faces_x, above = (member * nx + i) * ny + j;
  const int face = along_y ? j : i, cells = along_y ? ny : nx, stride = along_y ? 1 : ny;
  const Real velocity = faces.velocity(0, member, i, j);
  const Real conductance = faces.diffusion(0, member, i, j) / geometry.spacing[face];
  const Speeds<Real> speeds(velocity, conductance);
  const Real factor = flux_factor(velocity, conductance, logs + above - (long long)face * stride,
                                  stride, cells, face, ring, fade[face]);
  if (face < cells) down[above] = speeds.backward * geometry.down_scale[face] * factor;
  if (face > 0) up[above - stride] = speeds.forward * geometry.up_scale[face - 1] * factor;
}

// Where the cells of one line lie. A thread takes one line of one member.
struct Track {
  long long member, first;
  int stride, last;

  __device__ Track(long long index, int nx, int ny, int along_y) {
    const int lines = along_y ? nx : ny, line = index % lines;
    member = index / lines;
    first = member * nx * ny + (along_y ? (long long)line * ny : line);
    stride = along_y ? 1 : ny;
    last = (along_y ? ny : nx) - 1;
  }
  __device__ long long operator[](int cell) const { return first + (long long)cell * stride; }
};

// The Thomas algorithm, with each pivot a sum of the ways out: see `Lines` in backends/fused.py.
template <class Real>
__global__ void factor_lines(long long count, int nx, int ny, const Lines<Real> lines,
                             const Real* sink) {
  if (thread_index() >= count) return;
  const Track track(thread_index(), nx, ny, lines.along_y);
  const long long end = track[track.last];
  Real sinking = 0, returning = 1, entering = lines.up[end], last_sink = sink[end];
  for (int k = 0; k < track.last; ++k) {
    const long long at = track[k];
    const Real excess = sink[at] + lines.down[at] * sinking, to_last = lines.down[at] * returning;
    const Real inverse = 1 / (excess + to_last + lines.up[at]);
    if (lines.ring) lines.to_last[at] = to_last, lines.from_last[at] = entering;
    lines.inverse[at] = inverse;
    sinking = excess * inverse, returning = to_last * inverse;
    last_sink += entering * sinking;
    entering *= lines.up[at] * inverse;
  }
  lines.inverse[end] = 1 / (last_sink + lines.down[end] * sinking);
}

template <class Real>
__device__ void solve_line(const Track& track, const Lines<Real>& lines, Real* x) {
  const long long end = track[track.last];
  Real carried = 0, last = x[end];
  for (int k = 0; k < track.last; ++k) {
    const long long at = track[k];
    const Real own = x[at] = (x[at] + carried) * lines.inverse[at];
    carried = lines.up[at] * own;
    if (lines.ring) last += lines.to_last[at] * own;
  }
  last = x[end] = (last + carried) * lines.inverse[end];
  carried = lines.down[end] * last;
  for (int k = track.last - 1; k >= 0; --k) {
    const long long at = track[k];
    if (lines.ring) carried += lines.from_last[at] * last;
    carried = lines.down[at] * (x[at] += carried * lines.inverse[at]);
  }
}

template <class Real>
__global__ void solve_lines(long long count, int nx, int ny, const Lines<Real> lines, Real* x) {
  if (thread_index() < count) solve_line(Track(thread_index(), nx, ny, lines.along_y), lines, x);
}

// One factored correction, as in cycles/factored.py, is `correct_lines` along x and along y,
// `measure_lines` and `judge`. Each passes over the members that have their verdict.
enum { GOING, SOLVED, TOO_SLOW };

template <class Real>
__global__ void correct_lines(long long count, int nx, int ny, const Lines<Real> lines,
                              const FactorisationState<Real> progress, Real shift, Real* x) {
  if (thread_index() >= count) return;
  const Track track(thread_index(), nx, ny, lines.along_y);
  if (progress.verdict[track.member] != GOING) return;
  solve_line(track, lines, progress.residual);
  for (int k = 0; lines.along_y && k <= track.last; ++k)
    x[track[k]] += shift * progress.residual[track[k]];
}

// The residual, and its L1 norm on each line along x.
template <class Real>
__global__ void measure_lines(long long count, const FivePoint<Real> system,
                              const FactorisationState<Real> progress, const Real* rhs, const Real* x,
                              Real* sizes) {
  if (thread_index() >= count) return;
  const Track track(thread_index(), system.nx, system.ny, 0);
  if (progress.verdict[track.member] != GOING) return;
  Real size = 0;
  for (int k = 0; k <= track.last; ++k) {
    const long long at = track[k];
    size += fabs(progress.residual[at] = rhs[at] + inflow(at, system, x) - system.diagonal[at] * x[at]);
  }
  sizes[thread_index()] = size;
}

template <class Real>
__global__ void judge(long long members, int lines, int most, const FactorisationState<Real> progress,
                      const Real* sizes) {
  const long long member = thread_index();
  if (member >= members || progress.verdict[member] != GOING) return;
  Real size = 0;
  for (int line = 0; line < lines; ++line) size += sizes[member * lines + line];
  const int count = ++progress.made[member];
  const Real pace = count > 1 ? size / progress.size[member] : 0, limit = progress.limit[member];
  const bool hopeful = size * pow(pace, Real(most - count)) <= limit;
  progress.verdict[member] = size <= limit ? SOLVED : hopeful ? GOING : TOO_SLOW;
  progress.size[member] = size;
}

// Several colours of Gauss-Seidel in one trip through memory. A block holds a square of cells, one
// for each thread. Each pass spoils one more ring at its rim, so only its core is written.
constexpr int TILE = 32;
extern __shared__ double shared_memory[];

template <class Real>
__global__ void smooth_tiles(const FivePoint<Real> system, const Colours<Real> colours, int first,
                             int passes, const Real* rhs, const Real* x, Real* out) {
  Real* tile = reinterpret_cast<Real*>(shared_memory);
  const int nx = system.nx, ny = system.ny, core = TILE - 2 * passes;
  const int tiles_y = (ny + core - 1) / core, tiles_x = (nx + core - 1) / core;
  const int own = threadIdx.x, row = own / TILE, column = own % TILE;
  const int place_x = blockIdx.x / tiles_y % tiles_x * core + row - passes;
  const int place_y = blockIdx.x % tiles_y * core + column - passes;
  const long long plane = (long long)(blockIdx.x / tiles_y / tiles_x) * nx * ny;
  const int i = (place_x + TILE * nx) % nx, j = (place_y + TILE * ny) % ny;
  const long long at = plane + (long long)i * ny + j;
  const Real west = system.up_x[at + (i > 0 ? -1 : nx - 1LL) * ny];
  const Real east = system.down_x[at + (i + 1 < nx ? 1 : 1LL - nx) * ny];
  const Real south = system.up_y[at + (j > 0 ? -1 : ny - 1)];
  const Real north = system.down_y[at + (j + 1 < ny ? 1 : 1 - ny)];
  const Real supply = rhs[at], diagonal = system.diagonal[at];
  const int colour = (colours.along_x[i] + colours.along_y[j]) % colours.number;
  const int depth_x = row < TILE / 2 ? row : TILE - 1 - row;
  const int depth_y = column < TILE / 2 ? column : TILE - 1 - column;
  tile[own] = x[at];
  for (int pass = 0; pass < passes; ++pass) {
    __syncthreads();
    if (colour != (first + pass) % colours.number || !depth_x || !depth_y) continue;
    // As in `jump`, a neighbour whose rate is zero is left unread.
    const Real along_x = (west != 0 ? west * tile[own - TILE] : 0) + (east != 0 ? east * tile[own + TILE] : 0);
    const Real along_y = (south != 0 ? south * tile[own - 1] : 0) + (north != 0 ? north * tile[own + 1] : 0);
    tile[own] = (supply + along_x + along_y) / diagonal;
  }
  if (depth_x >= passes && depth_y >= passes && place_x < nx && place_y < ny) out[at] = tile[own];
}
