// What the loops of high order share, which mirrors fpgpu/stepping/envelope.py. A block owns a
// member. Its factors are `Segments`, and its earlier results are planes in scratch memory.

// As in backends/fused.py. Thread n < NUMBERS keeps entry n of each `State.totals`.
enum { VALUES, ERRORS };
enum { NUMBERS = FLOWS + 2 };
// The first planes: each wall's response to what it returns, an output and its envelope
enum { RESPONSES, OUTPUT = 2, ENVELOPE, FIRST_PLANE };

template <class Real, int ROWS, int LANES>
struct Member {
  Team<LANES> team;
  Scratch<Real> scratch;
  Segments<Real, ROWS, LANES> system;
  Column<Real, ROWS, LANES> x;
  Real* planes;
  const Exchange<Real>& exchange;
  const Feeds<Real>& feeds;
  const bool counts;  // False in a thread that only holds copies of another's cells
  const int cells;
  int step = 0;
  Real shift = 0;
  double exits[2] = {}, sunk[2] = {}, across[2] = {};

  __device__ __forceinline__ Member(const Partition<Real>& partition, const Exchange<Real>& exchange,
                                    const Feeds<Real>& feeds, int cells)
      : scratch(partition), system(partition, scratch), x(scratch),
        planes(scratch.next + threadIdx.x), exchange(exchange), feeds(feeds),
        counts(int(threadIdx.x) < partition.distinct), cells(cells) {}

  __device__ __forceinline__ Real& at(int plane, int row) {
    return planes[((long long)plane * (system.last() + 1) + row) * LANES];
  }
  // Calls visit(row, cell) for each of this thread's cells. A gap is zero in every plane that is read.
  template <class Visit>
  __device__ __forceinline__ void each(Visit visit) {
#pragma unroll
    for (int row = 0; row <= system.last(); ++row)
      if (system.has(row)) visit(row, system.first + row);
  }
  template <class Term>
  __device__ __forceinline__ double sum(Term term) {
    double total = 0;
    each([&](int row, int cell) { total += term(row, cell); });
    return team.sum(counts ? total : 0.0);
  }
  __device__ __forceinline__ double beside(int wall) {
    const int wanted = wall == LOWER_WALL ? 0 : cells - 1;
    return sum([&](int row, int cell) { return cell == wanted ? x[row] : Real(0); });
  }
  __device__ __forceinline__ Real loss(int cell) const {
    return exchange.loss.data ? exchange.loss(step, blockIdx.x, cell) : 0;
  }
  __device__ __forceinline__ Real entry(const View<const Real, 2>& values) const {
    return values.data ? values(step, blockIdx.x) : 0;
  }
  __device__ __forceinline__ bool returns() const {
    return feeds.lower_return.data || feeds.upper_return.data;
  }
  // The compiler would keep each cell's addresses in registers from one step to the next, and spill.
  __device__ __forceinline__ void forget_addresses() {
    system.first = __shfl_sync(0xffffffffu, system.first, threadIdx.x & 31);
  }
  __device__ __forceinline__ void solve_stencil() {
    if (system.gap) x[0] = 0;
    system.solve(team, x);
  }

  // As `Resolvent.factor`, with the responses of `Woodbury`
  __device__ __forceinline__ void factor(const Assembly<Real>& rates, Real new_shift) {
    forget_addresses();
    step = rates.step, shift = new_shift;
    system.factor(team, rates, shift);
    exits[0] = entry(exchange.lower_exit), exits[1] = entry(exchange.upper_exit);
    if (!returns()) return;
#pragma unroll
    for (int wall = 0; wall < 2; ++wall) {
      const View<const Real, 2>& places = wall ? feeds.upper_return : feeds.lower_return;
      const Real place = entry(places);
      each([&](int row, int cell) {
        const Real share = 1 - fabs(cell - place);
        x[row] = places.data && share > 0 ? share : 0;
      });
      solve_stencil();
      each([&](int row, int) { at(RESPONSES + wall, row) = x[row]; });
      const double lost = sum([&](int row, int cell) { return x[row] * (loss(cell) + shift); });
      sunk[wall] = places.data ? lost : 1;
      across[wall] = exits[1 - wall] * beside(1 - wall);
    }
  }

  // One step of BDF1, in place for x. Returns the rate of this thread's flow.
  __device__ __forceinline__ double solve() {
    forget_addresses();
    const Real fed[2] = {entry(feeds.lower), entry(feeds.upper)};
    const Real* const source = exchange.source.data ? &exchange.source(step, blockIdx.x) : nullptr;
    each([&](int row, int cell) {
      x[row] = shift * x[row] + (source ? source[cell] : 0);
      x[row] += (cell == 0 ? fed[0] : 0) + (cell == cells - 1 ? fed[1] : 0);
    });
    solve_stencil();
    if (returns()) {
      const double own[2] = {exits[0] * beside(0), exits[1] * beside(1)};
      const double determinant = sunk[0] * sunk[1] + sunk[0] * across[1] + sunk[1] * across[0];
      const Real lower = ((sunk[1] + across[1]) * own[0] + across[1] * own[1]) / determinant;
      const Real upper = ((sunk[0] + across[0]) * own[1] + across[0] * own[0]) / determinant;
      each([&](int row, int) { x[row] += lower * at(RESPONSES, row) + upper * at(RESPONSES + 1, row); });
    }
    double rate = 0;
    const int flow = threadIdx.x % FLOWS;
#pragma unroll
    for (int wall = 0; wall < 2; ++wall) {
      const bool leaks = (wall ? exchange.upper_exit : exchange.lower_exit).data;
      const double net = (leaks ? exits[wall] * beside(wall) : 0) - fed[wall];
      if (flow == wall) rate = net;
    }
    if (exchange.loss.data) {
      const double lost = sum([&](int row, int cell) { return loss(cell) * x[row]; });
      if (flow == LOSS) rate = lost;
    }
    if (source) {
      const double added = sum([&](int, int cell) { return source[cell]; });
      if (flow == SOURCE) rate = added;
    }
    return rate;
  }

  // As `resolved`. Returns what becomes of this thread's entry `total`.
  __device__ __forceinline__ double resolve(double total) {
    const double rate = solve();
    return threadIdx.x < FLOWS ? total + rate / shift : rate;
  }

  // As `each`, for work on planes alone. It is not unrolled, and so takes few registers.
  template <class Visit>
  __device__ __forceinline__ void each_stored(Visit visit) {
#pragma unroll 1
    for (int row = system.gap; counts && row <= system.last(); ++row) visit(row, system.first + row);
  }

  // As `Recorder.record`, for the planes OUTPUT and ENVELOPE and this thread's entry of their totals
  __device__ __forceinline__ void record(const Outputs<Real>& outputs, const Weights<Real>& weights,
                                         double tail_error, int output, double total, double error) {
    const int member = blockIdx.x;
    const bool is_signed = outputs.is_signed[member];
    double wanted = 0, kept = 0, floor = 0;
    each_stored([&](int row, int) {
      wanted += at(OUTPUT, row);
      if (at(OUTPUT, row) < 0 && !is_signed) at(OUTPUT, row) = 0;
      kept += at(OUTPUT, row);
    });
    wanted = team.sum(wanted), kept = team.sum(kept);
    const Real scale = kept > wanted ? (wanted > 0 ? wanted / kept : 0) : 1;
    each_stored([&](int row, int cell) {
      const double density = (at(OUTPUT, row) *= scale) / weights.widths[cell];
      const double needed = at(ENVELOPE, row) / weights.widths[cell] / tail_error;
      if (needed > fabs(density)) floor = fmax(floor, needed);
      outputs.density(member, output, cell) = density;
      if (output == outputs.density.shape[1] - 1) outputs.last_envelope(member, cell) = at(ENVELOPE, row);
    });
    floor = -team.least(-floor);
#pragma unroll 1
    for (int half = VALUES; half <= ERRORS; ++half) {
      const auto masses = [&](auto visit) {
        each_stored([&](int row, int cell) { visit(cell, at(OUTPUT + half, row)); });
      };
      double* const sums = &outputs.sums(half, 0, member, output);
      const long long stride = outputs.sums.strides[1];
      sum_moments(team, weights, masses, sums, stride);
      if (threadIdx.x < NUMBERS) sums[(MOMENTS + threadIdx.x) * stride] = half == ERRORS ? error : total;
      if (threadIdx.x == 0 && half == ERRORS)
        sums[MASS * stride] += 2 * (kept - wanted), sums[LEAST * stride] = floor;
    }
  }
};
