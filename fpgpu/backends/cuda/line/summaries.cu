// Kernels that pass over whole lines, with a warp for each.

#define EACH_CELL(cell, count) for (int cell = threadIdx.x; cell < (count); cell += 32)

// `out` is (one of the MOMENTS, line).
template <class Real>
__global__ void moments(int cells, const Real* density, const Weights<Real> weights, double* out) {
  Team<32> team;
  density += (long long)blockIdx.x * cells;
  const auto each = [&](auto visit) {
    EACH_CELL(cell, cells) visit(cell, density[cell] * weights.widths[cell]);
  };
  sum_moments(team, weights, each, out + blockIdx.x, gridDim.x);
}

// As in fpgpu/grid/contrast.py. `out` is (distance or tail floor, member, output).
template <class Real>
__global__ void contrast(const Pair<Real> pair, double ratio, double tail, double* out) {
  Team<32> team;
  const int outputs = pair.density.shape[1], cells = pair.density.shape[2];
  const int member = blockIdx.x / outputs, output = blockIdx.x % outputs;
  double distance = 0, peak = -1e308, floor = 0;
  EACH_CELL(cell, cells) {
    const double own = pair.density(member, output, cell);
    distance += fabs(own - pair.other(member, output, cell)) * pair.volumes[cell];
    peak = fmax(peak, own);
  }
  distance = team.sum(distance), peak = -team.least(-peak);
  EACH_CELL(cell, cells) {
    const double own = pair.density(member, output, cell);
    const double seen = pair.other(member, output, cell) / own;
    if ((seen > ratio || seen < 1 / ratio) && own < tail * peak) floor = fmax(floor, own);
  }
  floor = -team.least(-floor);
  if (threadIdx.x == 0) out[blockIdx.x] = distance, out[(long long)gridDim.x + blockIdx.x] = floor;
}

// As `zero_flux` in fpgpu/linalg/equilibrium.py. The levels are summed outward from the
// middle cell, by the two halves of the warp.
template <class Real>
__global__ void zero_flux(int cells, const Faces<Real> faces, const Geometry<Real> geometry,
                          const Weights<Real> weights, Real* out) {
  const Real* const spacing = geometry.spacing;
  Team<32> team;
  const int member = blockIdx.x, middle = cells / 2;
  const int side = threadIdx.x < 16 ? 1 : -1, place = threadIdx.x % 16;
  out += (long long)member * cells;
  Real reached = 0, highest = 0, mass = 0;
  if (threadIdx.x == 0) out[middle] = 0;
  for (int first = 1; first <= middle; first += 16) {
    const int cell = middle + side * (first + place), face = cell + (side < 0);
    const bool inside = cell >= 0 && cell < cells;
    Real level = 0;
    if (inside)
      level = side * faces.velocity(0, member, face) * spacing[face] / faces.diffusion(0, member, face);
#pragma unroll
    for (int back = 1; back < 16; back *= 2) {
      const Real earlier = team.neighbour(level, -back);
      if (place >= back) level += earlier;
    }
    level += reached;
    reached = team.read(level, threadIdx.x | 15);
    if (inside) out[cell] = level, highest = level > highest ? level : highest;
  }
  highest = -team.least(-highest);
  __syncthreads();
  EACH_CELL(cell, cells) mass += (out[cell] = exp(out[cell] - highest)) * weights.widths[cell];
  mass = team.sum(mass);
  EACH_CELL(cell, cells) out[cell] /= mass;
}
