// The time loop of the paper's steps, which mirrors fpgpu/stepping/bdf.py. A block owns a member.
//
// A Cycle holds that member's masses and solves its systems. It provides:
//   each(f)              calls f(cell, present, now, before) for this thread's cells. Where
//                        `present` is false, the cell is a gap and holds zero.
//   counts               false in a thread that only holds copies of another's cells
//   factor(step, shift)  prepares the step's system
//   guess(ratio)         notes a first guess, before `now` turns into the right-hand side
//   solve()              turns `now` into the solution
//   must_stop()          whether that failed, or the launch has done its share of work
//   beside_wall()        the lowest cell's mass in thread 0, and the highest's in thread 1

// One thread's part of a member's running totals, in double for any Real. Thread 0 keeps the lower
// wall's, and thread 1 the upper wall's.
template <class Real, int LANES>
struct Totals {
  enum { WALL, LOST, ADDED, PARTS };
  double total[PARTS], gain[PARTS];

  __device__ __forceinline__ Totals(const State<Real>& state) {
#pragma unroll
    for (int part = 0; part < PARTS; ++part) {
      const int flow = part == WALL ? threadIdx.x : part == LOST ? LOSS : SOURCE;
      const bool mine = threadIdx.x <= (part == WALL ? UPPER_WALL : 0);
      total[part] = mine ? state.totals(blockIdx.x, flow) : 0;
      gain[part] = mine ? state.increments(blockIdx.x, flow) : 0;
    }
  }
  __device__ __forceinline__ void add(double beta, double gamma, double wall, double lost,
                                      double added) {
    const double flows[PARTS] = {wall, lost, added};
#pragma unroll
    for (int part = 0; part < PARTS; ++part)
      total[part] += gain[part] = beta * gain[part] + gamma * flows[part];
  }
  __device__ __forceinline__ static void write(Team<LANES>& team, const double (&parts)[PARTS],
                                               double* out, long long stride) {
    const double lost = team.sum(parts[LOST]), added = team.sum(parts[ADDED]);
    if (threadIdx.x <= UPPER_WALL) out[threadIdx.x * stride] = parts[WALL];
    if (threadIdx.x == 0) out[LOSS * stride] = lost, out[SOURCE * stride] = added;
  }
};

template <class Real>
struct History {
  Real beta, scale;
};

// As `history`. It moves `now` to `before`, and leaves the history term over its scale in `now`.
template <class Real, int LANES, class Cycle>
__device__ __forceinline__ History<Real> history(Cycle& cycle, Team<LANES>& team, Real beta,
                                                 bool repairs) {
  bool negative = false;
  cycle.each([&](int, bool, Real& now, Real& before) {
    const Real term = now + beta * (now - before);
    before = now, now = term, negative |= term < 0;
  });
  if (!(repairs && team.any(negative))) return {beta, 1};
  Real wanted = 0, kept = 0;
  cycle.each([&](int, bool, Real& now, Real&) {
    wanted += now;
    now = now < 0 ? 0 : now;
    kept += now;
  });
  wanted = team.sum(cycle.counts ? wanted : 0), kept = team.sum(cycle.counts ? kept : 0);
  if (wanted >= 0) return {beta, kept > wanted ? wanted / kept : 1};
  cycle.each([&](int, bool, Real& now, Real& before) { now = before; });
  return {0, 1};
}

// Keeps the masses at an output, their sums, or both.
template <class Real>
struct Recorder {
  const Record<Real>& record;
  const Summary<Real>& summary;
  const Weights<Real>& weights;

  template <int LANES, class Cycle>
  __device__ __forceinline__ void write(Cycle& cycle, Team<LANES>& team, int output) const {
    const int place = summary.places[output];
    // Masses that are only summed pass through the record's last place, which is spare.
    Real* const masses = &record.masses(blockIdx.x, place < 0 ? record.masses.shape[1] - 1 : place);
    cycle.each([&](int cell, bool present, Real& now, Real&) {
      if (cycle.counts && present) masses[cell] = now;
    });
    if (!summary.sums.data) return;
    __syncthreads();
    const auto each = [&](auto visit) {
#pragma unroll 1
      for (int cell = threadIdx.x; cell < record.masses.shape[2]; cell += LANES)
        visit(cell, masses[cell]);
    };
    sum_moments(team, weights, each, &summary.sums(0, blockIdx.x, output), summary.sums.strides[0]);
    __syncthreads();
  }
};

// Takes the steps from `first` on, and returns the next one to take.
template <class Real, int LANES, class Cycle>
__device__ __forceinline__ int bdf_steps(Cycle& cycle, Team<LANES>& team, int first, bool varies,
                                         const Exchange<Real>& exchange, const Steps<Real>& steps,
                                         const State<Real>& state, const Recorder<Real>& recorder) {
  const Record<Real>& record = recorder.record;
  const int member = blockIdx.x, count = steps.gamma.shape[0];
  const int repair_until = steps.repair_until[member];
  const bool has_exit = exchange.lower_exit.data || exchange.upper_exit.data;
  Totals<Real, LANES> totals(state);
  Real shift = 0;
  int step = first;
  cycle.each([&](int cell, bool present, Real& now, Real& before) {
    now = present ? (&state.now(member))[cell] : 0;
    before = present ? (&state.before(member))[cell] : 0;
  });

  for (; step < count && !cycle.must_stop(); ++step) {
    if (step == first || varies || steps.shift[step] != shift)
      cycle.factor(step, shift = steps.shift[step]);
    cycle.guess(steps.ratio + step);

    const auto [beta, scale] = history(cycle, team, steps.beta[step], step < repair_until);
    Real added = 0, lost = 0, absorbed = 0;
    cycle.each([&, gain = scale * shift](int, bool, Real& now, Real&) { now *= gain; });
    if (exchange.source.data) {
      const Real* const source = &exchange.source(step, member);
      cycle.each([&](int cell, bool present, Real& now, Real&) {
        const Real fed = present ? source[cell] : 0;
        now += fed, added += fed;
      });
    }
    cycle.solve();

    if (exchange.loss.data) {
      const Real* const loss = &exchange.loss(step, member);
      const int stride = exchange.loss.strides[2];
      cycle.each([&](int cell, bool present, Real& now, Real&) {
        if (present) lost += loss[cell * stride] * now;
      });
    }
    if (has_exit) {
      absorbed = cycle.beside_wall();
      if (threadIdx.x == LOWER_WALL)
        absorbed *= exchange.lower_exit.data ? exchange.lower_exit(step, member) : 0;
      else
        absorbed *= exchange.upper_exit.data ? exchange.upper_exit(step, member) : 0;
    }
    if (has_exit || exchange.loss.data || exchange.source.data)
      totals.add(beta, steps.gamma.data[step], absorbed, cycle.counts ? lost : 0,
                 cycle.counts ? added : 0);
    if (const int output_index = steps.output_index[step]; output_index >= 0) {
      recorder.write(cycle, team, output_index);
      totals.write(team, totals.total, &record.totals(0, member, output_index), record.totals.strides[0]);
      if (threadIdx.x <= UPPER_WALL) record.totals(FLOWS + threadIdx.x, member, output_index) = absorbed;
    }
  }

  __syncthreads();  // The copies must have read the state before it is overwritten.
  cycle.each([&](int cell, bool present, Real& now, Real& before) {
    if (cycle.counts && present) (&state.now(member))[cell] = now, (&state.before(member))[cell] = before;
  });
  totals.write(team, totals.total, &state.totals(member), 1);
  totals.write(team, totals.gain, &state.increments(member), 1);
  return step;
}
