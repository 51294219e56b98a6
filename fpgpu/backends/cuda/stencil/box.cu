// The residual and the smoother on the seven-point stencil, with one thread for each cell. Arrays
// are (member, x, y, z) in C order, so neighbouring threads load neighbouring values.

// The inflow along one axis, for the cell `at` that has this place among so many.
template <class Real>
__device__ __forceinline__ Real inflow_along(const Real* down, const Real* up, const Real* x,
                                             long long at, int place, int cells, long long stride) {
  const long long below = at + (place > 0 ? -1 : cells - 1) * stride;
  const long long above = at + (place + 1 < cells ? 1 : 1 - cells) * stride;
  // Across a wall the rate is zero, and the cell there may be one that this pass writes.
  const Real rising = up[below], falling = down[above];
  return (rising != 0 ? rising * x[below] : 0) + (falling != 0 ? falling * x[above] : 0);
}

template <class Real>
struct Cell {
  long long at;
  int i, j, k;

  __device__ Cell(long long index, const SevenPoint<Real>& s)
      : at(index), i(index / s.nz / s.ny % s.nx), j(index / s.nz % s.ny), k(index % s.nz) {}

  __device__ Real inflow(const SevenPoint<Real>& s, const Real* x) const {
    return inflow_along(s.down_x, s.up_x, x, at, i, s.nx, (long long)s.ny * s.nz) +
           inflow_along(s.down_y, s.up_y, x, at, j, s.ny, s.nz) +
           inflow_along(s.down_z, s.up_z, x, at, k, s.nz, 1);
  }
};

template <class Real>
__global__ void box_residual(long long count, const SevenPoint<Real> system, const Real* rhs,
                             const Real* x, Real* out) {
  const long long at = thread_index();
  if (at >= count) return;
  out[at] = rhs[at] + Cell<Real>(at, system).inflow(system, x) - system.diagonal[at] * x[at];
}

// One colour of Gauss-Seidel, in place.
template <class Real>
__global__ void smooth_box(long long count, const SevenPoint<Real> system,
                           const Colours<Real> colours, const int* along_z, int colour,
                           const Real* rhs, Real* x) {
  const long long at = thread_index();
  if (at >= count) return;
  const Cell<Real> cell(at, system);
  const int own = colours.along_x[cell.i] + colours.along_y[cell.j] + along_z[cell.k];
  if (own % colours.number == colour)
    x[at] = (rhs[at] + cell.inflow(system, x)) / system.diagonal[at];
}
