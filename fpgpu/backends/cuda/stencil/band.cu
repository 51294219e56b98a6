// The exact solve on the coarsest grid of the plane: Grassmann-Taksar-Heyman elimination in a
// band. A block takes one member. See `Band` in structs.py for the layout.

template <class Real>
struct Banded {
  const Band<Real>& band;
  Real *rates, *pivots;

  __device__ Banded(const Band<Real>& given) : band(given) {
    rates = band.rates + (long long)blockIdx.x * band.cells * (2 * band.bandwidth + 1);
    pivots = band.pivots + (long long)blockIdx.x * band.cells;
  }
  __device__ Real& operator()(int to, int from) const {
    return rates[(long long)from * (2 * band.bandwidth + 1) + band.bandwidth + to - from];
  }
  // How many later places are linked with k.
  __device__ int after(int k) const {
    return band.cells - 1 - k < band.bandwidth ? band.cells - 1 - k : band.bandwidth;
  }
};

// The rates must be zero at first. `system.diagonal` holds the sink. Until a place is eliminated,
// its pivot holds its sink.
template <class Real>
__global__ void band_factor(const FivePoint<Real> system, const Band<Real> band) {
  const Banded<Real> matrix(band);
  const int nx = system.nx, ny = system.ny;
  const long long plane = (long long)blockIdx.x * band.cells;
  for (int cell = threadIdx.x; cell < band.cells; cell += blockDim.x) {
    const int i = cell / ny, j = cell % ny, from = band.places[cell];
    const int targets[4] = {(i + nx - 1) % nx * ny + j, (i + 1) % nx * ny + j,
                            i * ny + (j + ny - 1) % ny, i * ny + (j + 1) % ny};
    const Real* rates[4] = {system.down_x, system.up_x, system.down_y, system.up_y};
#pragma unroll
    for (int side = 0; side < 4; ++side)
      if (const Real rate = rates[side][plane + cell]; rate != 0)
        matrix(band.places[targets[side]], from) += rate;
    matrix.pivots[from] = system.diagonal[plane + cell];
  }
  for (int k = 0; k < band.cells; ++k) {
    __syncthreads();
    const int links = matrix.after(k);
    const Real sink = matrix.pivots[k];
    Real pivot = sink;
    for (int to = 1; to <= links; ++to) pivot += matrix(k + to, k);
    __syncthreads();
    if (threadIdx.x == 0) matrix.pivots[k] = pivot;
    for (int entry = threadIdx.x; entry < links * (links + 1); entry += blockDim.x) {
      const int from = k + 1 + entry / (links + 1), to = entry % (links + 1);
      const Real share = matrix(k, from) / pivot;
      if (to) matrix(k + to, from) += matrix(k + to, k) * share;
      else matrix.pivots[from] += sink * share;
    }
  }
}

// With `at_rest`, the last place is given the value 1, and a zero `rhs` yields the steady state.
template <class Real>
__global__ void band_solve(const Band<Real> band, int at_rest, const Real* rhs, Real* work, Real* x) {
  const Banded<Real> matrix(band);
  const long long plane = (long long)blockIdx.x * band.cells;
  work += plane;
  for (int cell = threadIdx.x; cell < band.cells; cell += blockDim.x)
    work[band.places[cell]] = rhs[plane + cell];
  for (int k = 0; k < band.cells - 1; ++k) {
    __syncthreads();
    const Real own = work[k] / matrix.pivots[k];
    for (int to = 1 + threadIdx.x; to <= matrix.after(k); to += blockDim.x)
      work[k + to] += matrix(k + to, k) * own;
  }
  auto solution = [&](int k) {
    return at_rest && k == band.cells - 1 ? Real(1) : work[k] / matrix.pivots[k];
  };
  for (int k = band.cells - 1; k >= 0; --k) {
    __syncthreads();
    const Real own = solution(k);
    for (int to = 1 + threadIdx.x; to <= band.bandwidth && to <= k; to += blockDim.x)
      work[k - to] += matrix(k - to, k) * own;
  }
  for (int cell = threadIdx.x; cell < band.cells; cell += blockDim.x)
    x[plane + cell] = solution(band.places[cell]);
}
