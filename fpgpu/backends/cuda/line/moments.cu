// The sums over a density that every result reports, as in fpgpu/grid/moments.py.

// In the order of `named_moments`
enum { MASS, MEAN, VARIANCE, LEAST, LOWER_STRIP, UPPER_STRIP, MOMENTS };

// `each(visit)` calls visit(cell, mass) for this thread's cells, and for no copies. All threads
// must call this, and thread 0 writes the sums `stride` apart.
template <int LANES, class Real, class Each>
__device__ __forceinline__ void sum_moments(Team<LANES>& team, const Weights<Real>& weights,
                                            Each each, double* out, long long stride) {
  const auto write = [&](int kind, double value) {
    if (threadIdx.x == 0) out[kind * stride] = value;
  };
  double mass = 0, first = 0, second = 0, lower = 0, upper = 0, least = 1e308;
  each([&](int cell, double own) {
    mass += own, first += own * weights.centres[cell];
    lower += own * weights.lower_strip[cell], upper += own * weights.upper_strip[cell];
    least = fmin(least, own / weights.widths[cell]);
  });
  write(MASS, mass = team.sum(mass));
  const double mean = team.sum(first) / mass;
  write(MEAN, mean);
  write(LEAST, team.least(least));
  write(LOWER_STRIP, team.sum(lower));
  write(UPPER_STRIP, team.sum(upper));
  each([&](int cell, double own) {
    const double offset = weights.centres[cell] - mean;
    second += own * (offset * offset);
  });
  write(VARIANCE, team.sum(second) / mass);
}
