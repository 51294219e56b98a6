// The fused time loop of the exact cycle. A member's masses and factors stay in registers. With
// constant coefficients, a step reads from global memory only its own few scalars.

template <class Real, int ROWS, int LANES>
struct ExactCycle {
  Team<LANES>& team;
  const Jumps<Real>& jumps;
  Segments<Real, ROWS, LANES> system;
  bool counts;
  Real now[ROWS], before[ROWS];

  template <class Visit>
  __device__ __forceinline__ void each(Visit visit) {
#pragma unroll
    for (int row = 0; row < ROWS; ++row)
      visit(system.first + row, system.has(row), now[row], before[row]);
  }
  __device__ __forceinline__ void factor(int step, Real shift) {
    system.factor(team, jumps, step, shift);
  }
  __device__ __forceinline__ void guess(const Real*) {}
  __device__ __forceinline__ bool solve() {
    system.solve(team, now);
    return true;
  }
  __device__ __forceinline__ Real beside_wall() {
    // The last lane has the last cell, and is two lanes below thread 1 around the ring.
    const Real highest = team.neighbour(now[ROWS - 1], -2);
    return threadIdx.x != LOWER_WALL ? highest : system.gap ? now[ROWS > 1] : now[0];
  }
};

// Without the 1 in the launch bounds, ptxas spills a few registers to fit in one more block.
template <class Real, int ROWS, int LANES>
__global__ void __launch_bounds__(LANES, 1)
exact_steps(const Partition<Real> partition, const Jumps<Real> jumps, const Exchange<Real> exchange,
            const Steps<Real> steps, const State<Real> state, const Record<Real> record) {
  Team<LANES> team;
  ExactCycle<Real, ROWS, LANES> cycle{team, jumps, {partition.table},
                                      int(threadIdx.x) < partition.distinct};
  bdf_steps(cycle, team, jumps.down.shape[0] > 1, exchange, steps, state, record);
  if (threadIdx.x == 0) state.cycles[blockIdx.x] += steps.gamma.shape[0];
}
