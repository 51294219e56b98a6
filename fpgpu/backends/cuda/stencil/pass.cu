// One pass over any stencil, as in linalg/explicit/passes.py. A thread takes one cell, and each
// diagonal is an array of its own, so that a warp's loads are coalesced. The new term takes the
// place of the one before last.
template <class Real>
__global__ void stencil_pass(long long count, const SparseMatrix<Real> matrix, Real scale,
                             Real shift, Real damping, Real supply, Real first_weight,
                             Real second_weight, int has_source, int sum_count, const Real* source,
                             const Real* now, Real* before, Real* sums) {
  const long long at = (long long)blockIdx.x * blockDim.x + threadIdx.x;
  if (at >= count) return;
  Real product = 0;
  for (int k = 0; k < matrix.number; ++k) {
    const long long column = at + matrix.offsets[k];
    if (column >= 0 && column < count) product += matrix.diagonals[k * count + at] * now[column];
  }
  for (int entry = matrix.starts[at]; entry < matrix.starts[at + 1]; ++entry)
    product += matrix.values[entry] * now[matrix.columns[entry]];
  Real term = scale * product + shift * now[at] - damping * before[at];
  if (has_source) term += supply * source[at];
  before[at] = term;
  sums[at] += first_weight * term;
  if (sum_count > 1) sums[count + at] += second_weight * term;
}
