// The paper's steps with the exact cycle, on a line whose walls feed it or return mass to it. They
// are a kernel of their own, so that the usual line keeps all its masses in registers.

// What `history` and `Recorder` need of a Cycle. The masses before are the member's first plane.
template <class Real, int ROWS, int LANES>
struct FedCycle {
  Member<Real, ROWS, LANES>& own;
  bool counts;

  template <class Visit>
  __device__ __forceinline__ void each(Visit visit) {
    own.each([&](int row, int cell) { visit(cell, true, own.x[row], own.at(FIRST_PLANE, row)); });
  }
};

template <class Real, int ROWS, int LANES>
__global__ void __launch_bounds__(LANES, 1)
fed_steps(const Partition<Real> partition, const Geometry<Real> geometry, const Faces<Real> faces,
          const SeparableDrift<Real> separable, const SeparableNoise<Real> noise, int varies,
          const Exchange<Real> exchange, const Feeds<Real> feeds, const Steps<Real> steps,
          const State<Real> state, const Record<Real> record, const Summary<Real> summary,
          const Weights<Real> weights) {
  const int member = blockIdx.x, cells = state.now.shape[1], count = steps.gamma.shape[0];
  Member<Real, ROWS, LANES> own(partition, exchange, feeds, cells);
  FedCycle<Real, ROWS, LANES> cycle{own, own.counts};
  Assembly<Real> rates{geometry, faces, separable, noise, exchange, cells, 0};
  const bool keeps = threadIdx.x < FLOWS;
  double total = keeps ? state.totals(member, threadIdx.x) : 0;
  double gain = keeps ? state.increments(member, threadIdx.x) : 0;
  cycle.each([&](int cell, bool, Real& now, Real& before) {
    now = state.now(member, cell), before = state.before(member, cell);
  });

  for (int step = 0; step < count; ++step) {
    own.step = rates.step = step;
    if (step == 0 || varies || steps.shift[step] != own.shift) {
      own.each([&](int row, int) { own.at(OUTPUT, row) = own.x[row]; });  // Factoring uses x.
      own.factor(rates, steps.shift[step]);
      own.each([&](int row, int) { own.x[row] = own.at(OUTPUT, row); });
    }
    const bool repairs = step < steps.repair_until[member];
    const History<Real> used = history(cycle, own.team, steps.beta[step], repairs);
    own.each([&](int row, int) { own.x[row] *= used.scale; });
    const double rate = own.solve();
    total += gain = used.beta * gain + steps.gamma(step) * rate;
    if (const int output = steps.output_index[step]; output >= 0) {
      Recorder<Real>{record, summary, weights}.write(cycle, own.team, output);
      if (threadIdx.x < NUMBERS) record.totals(threadIdx.x, member, output) = keeps ? total : rate;
    }
  }

  __syncthreads();  // The copies must have read the state before it is overwritten.
  cycle.each([&](int cell, bool, Real& now, Real& before) {
    if (own.counts) state.now(member, cell) = now, state.before(member, cell) = before;
  });
  if (keeps) state.totals(member, threadIdx.x) = total, state.increments(member, threadIdx.x) = gain;
  if (threadIdx.x == 0) state.cycles[member] += count;
}
