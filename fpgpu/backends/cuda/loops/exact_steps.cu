// The fused time loop of the exact cycle. A member's masses and factors stay in registers, unless
// its line is too long. With constant coefficients, a step reads from global memory only its own
// few scalars.

template <class Real, int ROWS, int LANES>
struct ExactCycle {
  Team<LANES>& team;
  Assembly<Real> rates;
  Segments<Real, ROWS, LANES> system;
  bool counts;
  Column<Real, ROWS, LANES> now, before;

  template <class Visit>
  __device__ __forceinline__ void each(Visit visit) {
#pragma unroll
    for (int row = 0; row <= system.last(); ++row)
      visit(system.first + row, system.has(row), now[row], before[row]);
  }
  __device__ __forceinline__ void factor(int step, Real shift) {
    rates.step = step;
    system.factor(team, rates, shift);
  }
  __device__ __forceinline__ void guess(const Real*) {}
  __device__ __forceinline__ void solve() { system.solve(team, now); }
  __device__ __forceinline__ bool must_stop() const { return false; }
  __device__ __forceinline__ Real beside_wall() {
    // The last lane has the last cell, and is two lanes below thread 1 around the ring.
    const Real highest = team.neighbour(now[system.last()], -2);
    return threadIdx.x != LOWER_WALL ? highest : system.gap ? now[ROWS != 1] : now[0];
  }
};

// Without the 1 in the launch bounds, ptxas spills a few registers to fit in one more block.
template <class Real, int ROWS, int LANES>
__global__ void __launch_bounds__(LANES, 1)
exact_steps(const Partition<Real> partition, const Geometry<Real> geometry, const Faces<Real> faces,
            const SeparableDrift<Real> separable, const SeparableNoise<Real> noise, int varies,
            const Exchange<Real> exchange,
            const Steps<Real> steps, const State<Real> state, const Record<Real> record,
            const Summary<Real> summary, const Weights<Real> weights) {
  Team<LANES> team;
  Scratch<Real> scratch(partition);
  ExactCycle<Real, ROWS, LANES> cycle{
      team, {geometry, faces, separable, noise, exchange, int(state.now.shape[1]), 0},
      {partition, scratch}, int(threadIdx.x) < partition.distinct, {scratch}, {scratch}};
  bdf_steps(cycle, team, 0, varies, exchange, steps, state, {record, summary, weights});
  if (threadIdx.x == 0) state.cycles[blockIdx.x] += steps.gamma.shape[0];
}
