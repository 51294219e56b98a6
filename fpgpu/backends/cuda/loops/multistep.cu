// The fused loop of fpgpu/stepping/multistep.py. The last results of y and then of z are planes, each
// at its number modulo DEPTH. They stay in scratch memory from one batch to the next.

enum { PLAIN, CORRECTED, DEPTH = 7 };

// `couple(step)` updates the rates from the masses in the plane OUTPUT, if they are COUPLED.
template <bool COUPLED, class Real, int ROWS, int LANES, class Couple>
__device__ __forceinline__ void take_steps(Member<Real, ROWS, LANES>& own, Assembly<Real> rates,
                                           const Formulas<Real>& table, const Run<Real>& run,
                                           const Weights<Real>& cell_weights,
                                           const Outputs<Real>& outputs, Couple couple) {
  const bool keeps = threadIdx.x < NUMBERS;
  if (table.first == 0)
    own.each([&](int row, int cell) {
      own.at(FIRST_PLANE, row) = own.at(FIRST_PLANE + DEPTH, row) = run.start(blockIdx.x, cell);
    });

  for (int step = 0; step < table.shift.shape[0]; ++step) {
    const int number = table.first + step + 1, order = table.order[step];
    // Planes from before the start may hold anything, so they are never read.
    const int known = order + 2 < number + 1 ? order + 2 : number + 1;
    const auto slot = [&](int kind, int ago) { return kind * DEPTH + (number + DEPTH - ago) % DEPTH; };
    // Adds some of the results to x, and returns the same sum of this thread's totals.
    const auto add = [&](int kind, const double* weights, int from, int to) {
      double total = 0;
      for (int ago = from; ago < to; ++ago) {
        const int plane = FIRST_PLANE + slot(kind, ago);
        own.each([&](int row, int) { own.x[row] += Real(weights[ago]) * own.at(plane, row); });
        if (keeps) total += weights[ago] * run.totals(blockIdx.x, slot(kind, ago), threadIdx.x);
      }
      return total;
    };
    const auto clear = [&] { own.each([&](int row, int) { own.x[row] = 0; }); };
    const auto keep = [&](int plane) { own.each([&](int row, int) { own.at(plane, row) = own.x[row]; }); };

    rates.step = step;
#pragma unroll 1
    for (int kind = PLAIN; kind <= CORRECTED; ++kind) {
      if constexpr (COUPLED) {
        // x still holds y's new result, whose miss z's extrapolation gains.
        own.each([&](int row, int) { own.x[row] = kind == PLAIN ? 0 : own.x[row] - own.at(OUTPUT, row); });
        add(kind, &table.ahead(step), 1, order + 1);
        keep(OUTPUT);
        couple(step);
      }
      if (COUPLED || kind == PLAIN) own.factor(rates, table.shift(step));
      clear();
      double total = add(kind, &table.history(step), 1, order + 1);
      if (kind == CORRECTED) total += add(PLAIN, &table.defect(step), 0, known);
      total = own.resolve(total);
      keep(FIRST_PLANE + slot(kind, 0));
      if (keeps) run.totals(blockIdx.x, slot(kind, 0), threadIdx.x) = total;
    }

    for (int output = step ? table.stops[step - 1] : table.first_output; output < table.stops[step]; ++output) {
      const double* const values = &table.values(output - table.first_output);
      clear();
      const double plain = add(PLAIN, values, 0, order + 1);
      keep(ENVELOPE);
      clear();
      double total = add(CORRECTED, values, 0, order + 1);
      total += add(PLAIN, &table.misses(output - table.first_output), 0, known);
      keep(OUTPUT);
      own.each([&](int row, int) { own.at(ENVELOPE, row) = fabs(own.at(ENVELOPE, row) - own.x[row]); });
      own.record(outputs, cell_weights, run.tail_error, output, total, fabs(plain - total));
    }
  }
}

template <class Real, int ROWS, int LANES>
__global__ void __launch_bounds__(LANES, 1)
high_order_steps(const Partition<Real> partition, const Geometry<Real> geometry,
                 const Faces<Real> faces, const SeparableDrift<Real> separable,
                 const SeparableNoise<Real> noise, const Exchange<Real> exchange,
                 const Feeds<Real> feeds, const Formulas<Real> table, const Run<Real> run,
                 const Weights<Real> weights, const Outputs<Real> outputs) {
  const int cells = outputs.density.shape[2];
  Member<Real, ROWS, LANES> own(partition, exchange, feeds, cells);
  const Assembly<Real> rates{geometry, faces, separable, noise, exchange, cells, 0};
  take_steps<false>(own, rates, table, run, weights, outputs, [](int) {});
}

// Those parts of `faces`, `exchange` and `feeds` that the program gives are views of `registers`.
template <class Real, int ROWS, int LANES>
__global__ void __launch_bounds__(LANES, 1)
coupled_steps(const Partition<Real> partition, const Geometry<Real> geometry, const Code<Real> code,
              const Registers<Real> registers, const Faces<Real> faces,
              const Exchange<Real> exchange, const Feeds<Real> feeds, const Formulas<Real> table,
              const Run<Real> run, const Weights<Real> weights, const Outputs<Real> outputs) {
  const int cells = outputs.density.shape[2];
  const SeparableDrift<Real> no_drift{};
  const SeparableNoise<Real> no_noise{};
  Member<Real, ROWS, LANES> own(partition, exchange, feeds, cells);
  const Assembly<Real> rates{geometry, faces, no_drift, no_noise, exchange, cells, 0};
  take_steps<true>(own, rates, table, run, weights, outputs, [&](int step) {
    __syncthreads();  // The last solve must have read its rates.
    own.each([&](int row, int cell) {
      if (own.counts) registers.rows(blockIdx.x, 0, cell) = own.at(OUTPUT, row);
    });
    run_program(own.team, code, registers.rows, step);
  });
}
