// The fused time loop of the red-black cycle, which mirrors linalg/multigrid/two_level.py. The
// iterate lives in shared memory, the coarse factors in registers, and the block decides for
// itself when it has converged. ROWS and LANES partition the coarse cells. With ROWS = 0, all of
// that is in global memory.

#define EACH_CELL(cell, count) for (int cell = threadIdx.x; cell < (count); cell += LANES)

// One member's fine system. Each method that writes x ends in a barrier.
template <class Real, int LANES>
struct Fine {
  int cells, ring;
  const Real *down, *up, *leak;
  Real shift;
  Real *x, *rhs, *inverse;

  __device__ __forceinline__ Real diagonal(int cell) const {
    return leak[cell] + shift + down[cell] + up[cell];
  }
  // The right-hand side plus the inflow
  __device__ __forceinline__ Real supply(int cell) const {
    const int below = (cell > 0 ? cell : cells) - 1, above = cell + 1 < cells ? cell + 1 : 0;
    Real total = rhs[cell];
    if (ring || cell > 0) total += up[below] * x[below];
    if (ring || above > 0) total += down[above] * x[above];
    return total;
  }
  __device__ __forceinline__ Real residual(int cell) const {
    return supply(cell) - diagonal(cell) * x[cell];
  }
  __device__ __forceinline__ void smooth(int sweeps) {
    const int third_colour = ring & cells;  // The last cell of an odd ring goes on its own.
    for (int half = 0; half < 2 * sweeps; ++half) {
      for (int cell = 2 * threadIdx.x + half % 2; cell < cells - third_colour; cell += 2 * LANES)
        x[cell] = supply(cell) * inverse[cell];
      __syncthreads();
      if (third_colour && half % 2) {
        if (threadIdx.x == 0) x[cells - 1] = supply(cells - 1) * inverse[cells - 1];
        __syncthreads();
      }
    }
  }
  __device__ __forceinline__ void normalise(Team<LANES>& team, Real target) {
    Real mass = 0, size = 0;
    EACH_CELL(cell, cells) {
      const Real sunk = (leak[cell] + shift) * x[cell];
      mass += sunk, size += fabs(sunk);
    }
    mass = team.sum(mass), size = team.sum(size);
    const Real change = (target - mass) / (size > 0 ? size : 1);
    EACH_CELL(cell, cells) x[cell] += fabs(x[cell]) * change;
    __syncthreads();
  }
};

// One member's rates in one step, as they were assembled.
template <class Real>
struct Assembled {
  const Real *down, *up, *leaks;
  int cells;

  __device__ __forceinline__ Assembled(const Jumps<Real>& jumps, int step)
      : down(&jumps.down(step, blockIdx.x)), up(&jumps.up(step, blockIdx.x)),
        leaks(&jumps.leak(step, blockIdx.x)), cells(jumps.down.shape[2]) {}
  __device__ __forceinline__ Crossing<Real> crossing(int cell) const {
    return {up[(cell > 0 ? cell : cells) - 1], down[cell]};
  }
  __device__ __forceinline__ Real leak(int cell) const { return leaks[cell]; }
};

// The masses now live where the right-hand side does, and those before stay in global memory.
template <class Real, int ROWS, int LANES>
struct TwoLevelCycle {
  static constexpr bool counts = true;
  Team<LANES>& team;
  const Jumps<Real> &jumps, &coarse_jumps;
  const Stencil<Real> &restriction, &prolongation;
  const Smoothing<Real>& smoothing;
  const Stopping<Real>& stopping;
  Segments<Real, ROWS, LANES> coarse;
  Column<Real, ROWS, LANES> error;
  int distinct;
  Fine<Real, LANES> fine;
  Real *correction, *before;
  int budget, cycles;
  bool converged;

  template <class Visit>
  __device__ __forceinline__ void each(Visit visit) {
    EACH_CELL(cell, fine.cells) visit(cell, true, fine.rhs[cell], before[cell]);
  }
  __device__ __forceinline__ void factor(int step, Real shift) {
    fine.down = &jumps.down(step, blockIdx.x), fine.up = &jumps.up(step, blockIdx.x);
    fine.leak = &jumps.leak(step, blockIdx.x), fine.shift = shift;
    EACH_CELL(cell, fine.cells) fine.inverse[cell] = 1 / fine.diagonal(cell);
    coarse.factor(team, Assembled<Real>(coarse_jumps, step), shift);
  }
  __device__ __forceinline__ void guess(const Real* ratio) {
    __syncthreads();  // Thread 1 may have read another thread's cell.
    each([&](int cell, bool, Real& now, Real& past) { fine.x[cell] = now + *ratio * (now - past); });
  }
  __device__ __forceinline__ Real beside_wall() const {
    return fine.x[threadIdx.x == LOWER_WALL ? 0 : fine.cells - 1];
  }

  // Restrict the residual, solve for the coarse error, and add it.
  __device__ __forceinline__ void correct() {
    const int width = restriction.indices.shape[1];
#pragma unroll
    for (int row = 0; row <= coarse.last(); ++row) {
      error[row] = 0;
      const int first = (coarse.first + row) * width;
#pragma unroll 1
      for (int k = first; coarse.has(row) && k < first + width; ++k)
        error[row] += restriction.weights.data[k] * fine.residual(restriction.indices.data[k]);
    }
    coarse.solve(team, error);
#pragma unroll
    for (int row = 0; row <= coarse.last(); ++row)
      if (int(threadIdx.x) < distinct && coarse.has(row)) correction[coarse.first + row] = error[row];
    __syncthreads();
    EACH_CELL(cell, fine.cells) {
      for (int k = 3 * cell; k < 3 * cell + 3; ++k)  // A parabola has three points.
        fine.x[cell] += prolongation.weights.data[k] * correction[prolongation.indices.data[k]];
    }
  }

  __device__ __forceinline__ bool must_stop() const { return !converged || cycles >= budget; }

  __device__ __forceinline__ void solve() {
    Real target = 0, norm = 0, diverged = 0;
    EACH_CELL(cell, fine.cells) target += fine.rhs[cell], norm += fabs(fine.rhs[cell]);
    target = team.sum(target), norm = team.sum(norm);
    __syncthreads();

    converged = false;
    for (int count = 0; count < smoothing.max_cycles && !converged; ++count) {
      fine.smooth(smoothing.pre);
      correct();
      fine.normalise(team, target);
      fine.smooth(smoothing.post);

      Real size = 0, flow = 0;
      EACH_CELL(cell, fine.cells) {
        size += fabs(fine.residual(cell));
        flow += fabs(fine.diagonal(cell) * fine.x[cell]);
      }
      size = team.sum(size), flow = stopping.rounding * team.sum(flow);
      __syncthreads();  // Shuffles order no memory, and x is about to be written again.
      ++cycles;
      if (count == 0) diverged = stopping.growth * size;
      const Real ceiling = stopping.ceiling * norm;
      converged = size <= stopping.tol * norm + (flow < ceiling ? flow : ceiling);
      if (!(size <= diverged)) break;
    }
    fine.normalise(team, target);
    EACH_CELL(cell, fine.cells) fine.rhs[cell] = fine.x[cell];
  }
};

template <class Real, int ROWS, int LANES>
__global__ void __launch_bounds__(LANES, 1)
red_black_steps(const Partition<Real> partition, const Jumps<Real> jumps,
                const Jumps<Real> coarse_jumps, const Smoothing<Real> smoothing,
                const Stencil<Real> restriction, const Stencil<Real> prolongation,
                const Stopping<Real> stopping, const Progress<Real> progress,
                const Exchange<Real> exchange, const Steps<Real> steps, const State<Real> state,
                const Record<Real> record, const Summary<Real> summary,
                const Weights<Real> weights) {
  const int member = blockIdx.x, cells = state.now.shape[1];
  if (state.failed[member]) return;
  Team<LANES> team;
  Scratch<Real> scratch(partition);
  Real* const x = ROWS ? reinterpret_cast<Real*>(shared_memory + Team<LANES>::BUFFER_DOUBLES)
                       : scratch.take(3 * cells + cells / 3);
  Real *const rhs = x + cells, *const inverse = rhs + cells, *const correction = inverse + cells;
  TwoLevelCycle<Real, ROWS, LANES> cycle{
      team, jumps, coarse_jumps, restriction, prolongation, smoothing, stopping,
      {partition, scratch}, {scratch}, partition.distinct,
      {cells, smoothing.ring, nullptr, nullptr, nullptr, 0, x, rhs, inverse},
      correction, &state.before(member), progress.budget, 0, true};
  const int taken = bdf_steps(cycle, team, progress.taken[member], jumps.down.shape[0] > 1,
                              exchange, steps, state, {record, summary, weights});
  if (threadIdx.x == 0) {
    state.cycles[member] += cycle.cycles, state.failed[member] = !cycle.converged;
    progress.taken[member] = taken;
  }
}
