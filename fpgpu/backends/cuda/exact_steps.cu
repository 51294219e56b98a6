// The fused time loop of the exact cycle, which mirrors fpgpu/scheme/bdf.py. A member's masses
// and factors stay in registers. With constant coefficients, a step reads from global memory
// only its own few scalars.
//
// Rates are (step, member, cell), with one step unless they vary. A stride of 0 broadcasts the
// source. `state` is (now or before, member, cell). Lanes from `distinct` on are copies.
// Without the 1 in the launch bounds, ptxas spills a few registers to fit in one more block.
template <class Real, int ROWS, int LANES>
__global__ void __launch_bounds__(LANES, 1)
exact_steps(const int* table, int distinct, int cells, int steps, int slots, int varies,
            int has_exit, int has_loss, int has_source, const Real* down, const Real* up,
            const Real* leak, const Real* exit_down, const Real* exit_up, const Real* loss,
            const Real* source, long long source_step, long long source_member,
            const Real* weight, const Real* shift, const Real* momentum, const int* slot,
            const int* repair_until, Real* state, double* books, double* repaired, Real* masses,
            double* tallies) {
  const long long member = blockIdx.x, members = gridDim.x;
  const bool counts = int(threadIdx.x) < distinct;
  Team<LANES> team;
  Segments<Real, ROWS, LANES> system(table);
  Books<LANES> book(books + 8 * member);
  const int repair_steps = repair_until[member];
  Real now[ROWS], before[ROWS], factored = 0, moved = 0;
#pragma unroll
  for (int row = 0; row < ROWS; ++row) {
    now[row] = system.get(state + member * cells, row);
    before[row] = system.get(state + (members + member) * cells, row);
  }

  for (int step = 0; step < steps; ++step) {
    const long long batch = (varies ? step * members : 0) + member;
    if (step == 0 || varies || shift[step] != factored) {
      factored = shift[step];
      system.factor(team, down + batch * cells, up + batch * cells, leak + batch * cells, factored);
    }

    Real used = momentum[step], scale = factored;
    bool negative = false;
#pragma unroll
    for (int row = 0; row < ROWS; ++row) {
      const Real term = now[row] + used * (now[row] - before[row]);
      before[row] = now[row];
      now[row] = term;
      negative |= term < 0;
    }
    if (step < repair_steps && team.any(negative)) {
      Real wanted = 0, kept = 0, mass = 0;
#pragma unroll
      for (int row = 0; row < ROWS; ++row) {
        wanted += now[row];
        now[row] = now[row] < 0 ? 0 : now[row];
        kept += now[row];
        mass += before[row];
      }
      wanted = team.sum(counts ? wanted : 0), kept = team.sum(counts ? kept : 0);
      Real cut = kept - wanted;
      if (wanted < 0) {
        cut = team.sum(counts ? mass : 0), used = 0;
#pragma unroll
        for (int row = 0; row < ROWS; ++row) now[row] = before[row];
      } else if (cut > 0) {
        scale *= wanted / kept;
      }
      moved = cut > moved ? cut : moved;
    }

    Real added = 0, lost = 0, absorbed = 0;
#pragma unroll
    for (int row = 0; row < ROWS; ++row) now[row] *= scale;
    if (has_source) {
#pragma unroll
      for (int row = 0; row < ROWS; ++row) {
        const Real fed = system.get(source + step * source_step + member * source_member, row);
        now[row] += fed, added += fed;
      }
    }
    system.solve(team, now);

    if (has_loss) {
#pragma unroll
      for (int row = 0; row < ROWS; ++row) lost += system.get(loss + batch * cells, row) * now[row];
    }
    if (has_exit) {
      // The last lane has the last cell, and is two lanes below thread 1 around the ring.
      const Real highest = team.neighbour(now[ROWS - 1], -2);
      const Real lowest = system.gap ? now[ROWS > 1] : now[0];
      absorbed = threadIdx.x == 0 ? exit_down[batch] * lowest : exit_up[batch] * highest;
    }
    if (has_exit | has_loss | has_source)
      book.advance(used, weight[step], absorbed, counts ? lost : 0, counts ? added : 0);
    if (slot[step] >= 0) {
      const long long record = member * slots + slot[step];
#pragma unroll
      for (int row = 0; row < ROWS; ++row)
        if (counts && system.has(row)) masses[record * cells + system.first + row] = now[row];
      book.write(team, book.total, tallies + 4 * record);
    }
  }

  __syncthreads();  // The copies must have read the state before it is overwritten.
#pragma unroll
  for (int row = 0; row < ROWS; ++row) {
    if (counts && system.has(row)) {
      state[member * cells + system.first + row] = now[row];
      state[(members + member) * cells + system.first + row] = before[row];
    }
  }
  book.write(team, book.total, books + 8 * member);
  book.write(team, book.gain, books + 8 * member + 4);
  if (threadIdx.x == 0 && moved > repaired[member]) repaired[member] = moved;
}
