// Kernels that pass over whole lines, with a warp for each.

#define EACH_CELL(cell, count) for (int cell = threadIdx.x; cell < (count); cell += 32)

template <class Real>
__device__ __forceinline__ Real least_in_warp(Real value) {
#pragma unroll
  for (int bit = 1; bit < 32; bit *= 2) {
    const Real other = __shfl_sync(0xffffffffu, value, threadIdx.x ^ bit);
    value = other < value ? other : value;
  }
  return value;
}

// As `moments` in fpgpu/discretization/moments.py. `weights` holds the widths, the centres and
// the two strips. `out` is (mass, mean, variance, least density and the two strips, line).
template <class Real>
__global__ void moments(int cells, const Real* density, const double* weights, double* out) {
  Team<32> team;
  const double *widths = weights, *centres = widths + cells, *strips = centres + cells;
  density += (long long)blockIdx.x * cells;
  double mass = 0, first = 0, second = 0, lower = 0, upper = 0, least = density[0];
  EACH_CELL(cell, cells) {
    const double own = density[cell] * widths[cell];
    mass += own, first += own * centres[cell];
    lower += own * strips[cell], upper += own * strips[cells + cell];
    least = density[cell] < least ? density[cell] : least;
  }
  mass = team.sum(mass);
  const double mean = team.sum(first) / mass;
  EACH_CELL(cell, cells) {
    const double offset = centres[cell] - mean;
    second += density[cell] * widths[cell] * (offset * offset);
  }
  const double sums[] = {mass, mean, team.sum(second) / mass, least_in_warp(least),
                         team.sum(lower), team.sum(upper)};
#pragma unroll
  for (int kind = 0; kind < 6; ++kind)
    if (threadIdx.x == 0) out[(long long)kind * gridDim.x + blockIdx.x] = sums[kind];
}

// As `zero_flux` in fpgpu/discretization/equilibrium.py. The levels are summed outward from the
// middle cell, by the two halves of the warp.
template <class Real>
__global__ void zero_flux(int cells, const Faces<Real> faces, const Real* spacing,
                          const Real* widths, Real* out) {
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
  highest = -least_in_warp(-highest);
  __syncthreads();
  EACH_CELL(cell, cells) mass += (out[cell] = exp(out[cell] - highest)) * widths[cell];
  mass = team.sum(mass);
  EACH_CELL(cell, cells) out[cell] /= mass;
}
