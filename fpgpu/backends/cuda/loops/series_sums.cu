// The fused sum of fpgpu/stepping/series.py.

template <class Real, int ROWS, int LANES>
__global__ void __launch_bounds__(LANES, 1)
series_sums(const Partition<Real> partition, const Geometry<Real> geometry, const Faces<Real> faces,
            const Exchange<Real> exchange, const Feeds<Real> feeds, const Expansion<Real> series,
            const Run<Real> run, const Weights<Real> weights, const Outputs<Real> outputs) {
  const int cells = outputs.density.shape[2];
  const SeparableDrift<Real> no_drift{};
  const SeparableNoise<Real> no_noise{};
  const Assembly<Real> rates{geometry, faces, no_drift, no_noise, exchange, cells, 0};
  Member<Real, ROWS, LANES> own(partition, exchange, feeds, cells);
  const bool keeps = threadIdx.x < NUMBERS;
  const auto total = [&](int k) { return keeps ? run.totals(blockIdx.x, k, threadIdx.x) : 0.0; };

  for (int group = 0; group < series.shifts.shape[0]; ++group) {
    const int count = series.counts[group];
    own.factor(rates, series.shifts(group));
    own.each([&](int row, int cell) { own.x[row] = run.start(blockIdx.x, cell); });
    for (int k = 0; k < count; ++k) {
      const int term = FIRST_PLANE + k;
      double sum = own.resolve(k ? total(k - 1) : 0);
      own.each([&](int row, int) {
        if (k > 0) own.x[row] = 2 * own.x[row] - own.at(term - 1, row);
        if (k > 1) own.x[row] = 2 * own.x[row] - own.at(term - 2, row);
        own.at(term, row) = own.x[row];
      });
      if (k > 0) sum = 2 * sum - total(k - 1);
      if (k > 1) sum = 2 * sum - total(k - 2);
      if (keeps) run.totals(blockIdx.x, k, threadIdx.x) = sum;
    }

    const double bound = series.bounds[group];
    const int last = FIRST_PLANE + count - 1;
    const double error = bound * (fabs(total(count - 1)) + fabs(total(count - 2)));
    own.each([&](int row, int) {
      own.at(ENVELOPE, row) = bound * (fabs(own.at(last, row)) + fabs(own.at(last - 1, row)));
    });
    for (int output = group ? series.stops[group - 1] : 0; output < series.stops[group]; ++output) {
      double sum = 0;
      own.each([&](int row, int) { own.x[row] = 0; });
      for (int k = 0; k < count; ++k) {
        const double weight = series.weights(output, k);
        own.each([&](int row, int) { own.x[row] += Real(weight) * own.at(FIRST_PLANE + k, row); });
        sum += weight * total(k);
      }
      own.each([&](int row, int) { own.at(OUTPUT, row) = own.x[row]; });
      own.record(outputs, weights, run.tail_error, output, sum, error);
    }
  }
}
