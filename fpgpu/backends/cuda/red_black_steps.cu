// The fused time loop of the red-black cycle, which mirrors fpgpu/scheme/red_black.py. The
// iterate lives in shared memory, the coarse factors in registers, and the block decides for
// itself when it has converged. ROWS and LANES deal the coarse cells.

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

// The arguments that both loops have are those of exact_steps.
template <class Real, int ROWS, int LANES>
__global__ void __launch_bounds__(LANES, 1)
red_black_steps(const int* table, int distinct, int cells, int steps, int slots, int varies,
                int has_exit, int has_loss, int has_source, const Real* down, const Real* up,
                const Real* leak, const Real* exit_down, const Real* exit_up, const Real* loss,
                const Real* source, long long source_step, long long source_member,
                const Real* weight, const Real* shift, const Real* momentum, const int* slot,
                const int* repair_until, Real* state, double* books, double* repaired,
                Real* masses, double* tallies, const Real* stretch, const Real* coarse_down,
                const Real* coarse_up, const Real* coarse_leak, int ring, int restriction_width,
                const int* restriction_cells, const Real* restriction_weights,
                const int* prolongation_cells, const Real* prolongation_weights, int pre,
                int post, int most_cycles, Real tol, Real rounding, Real ceiling, Real growth,
                long long* cycles, bool* failed) {
  const long long member = blockIdx.x, members = gridDim.x;
  if (failed[member]) return;
  Team<LANES> team;
  Segments<Real, ROWS, LANES> coarse(table);
  Books<LANES> book(books + 8 * member);
  Real* const memory = reinterpret_cast<Real*>(shared_memory + Team<LANES>::BUFFER_DOUBLES);
  Fine<Real, LANES> fine{cells, ring, down, up, leak, 0, memory, memory + cells, memory + 2 * cells};
  Real* const correction = memory + 3 * cells;
  Real* const now = state + member * cells;
  Real* const before = state + (members + member) * cells;
  Real moved = 0;
  int cycles_taken = 0;
  bool converged = true;

  for (int step = 0; step < steps && converged; ++step) {
    const long long batch = (varies ? step * members : 0) + member;
    if (step == 0 || varies || shift[step] != fine.shift) {
      const long long row = batch * cells, coarse_row = batch * (cells / 3);
      fine.down = down + row, fine.up = up + row, fine.leak = leak + row, fine.shift = shift[step];
      EACH_CELL(cell, cells) fine.inverse[cell] = 1 / fine.diagonal(cell);
      coarse.factor(team, coarse_down + coarse_row, coarse_up + coarse_row,
                    coarse_leak + coarse_row, fine.shift);
    }

    const bool repair = step < repair_until[member];
    Real used = momentum[step], wanted = 0, kept = 0, mass = 0;
    EACH_CELL(cell, cells) {
      const Real change = now[cell] - before[cell], term = now[cell] + used * change;
      fine.x[cell] = now[cell] + stretch[step] * change;
      fine.rhs[cell] = repair && term < 0 ? 0 : term;
      before[cell] = now[cell];
      wanted += term, kept += fine.rhs[cell], mass += now[cell];
    }
    wanted = team.sum(wanted), kept = team.sum(kept);
    const bool collapsed = repair && wanted < 0;
    const Real cut = collapsed ? team.sum(mass) : kept - wanted;
    const Real scale = kept > wanted && !collapsed ? wanted / kept : 1;
    moved = cut > moved ? cut : moved;
    if (collapsed) used = 0;

    Real target = 0, norm = 0, added = 0;
    EACH_CELL(cell, cells) {
      const Real fed = has_source ? source[step * source_step + member * source_member + cell] : 0;
      const Real rhs = (collapsed ? now[cell] : fine.rhs[cell] * scale) * fine.shift + fed;
      fine.rhs[cell] = rhs;
      target += rhs, norm += fabs(rhs), added += fed;
    }
    target = team.sum(target), norm = team.sum(norm);
    __syncthreads();

    Real diverged = 0;
    converged = false;
    for (int count = 0; count < most_cycles && !converged; ++count) {
      fine.smooth(pre);
      Real error[ROWS];
#pragma unroll
      for (int row = 0; row < ROWS; ++row) {
        error[row] = 0;
        const int first = (coarse.first + row) * restriction_width;
#pragma unroll 1
        for (int k = first; coarse.has(row) && k < first + restriction_width; ++k)
          error[row] += restriction_weights[k] * fine.residual(restriction_cells[k]);
      }
      coarse.solve(team, error);
#pragma unroll
      for (int row = 0; row < ROWS; ++row)
        if (int(threadIdx.x) < distinct && coarse.has(row)) correction[coarse.first + row] = error[row];
      __syncthreads();
      EACH_CELL(cell, cells) {
        for (int k = 3 * cell; k < 3 * cell + 3; ++k)
          fine.x[cell] += prolongation_weights[k] * correction[prolongation_cells[k]];
      }
      fine.normalise(team, target);
      fine.smooth(post);

      Real size = 0, flow = 0;
      EACH_CELL(cell, cells) {
        size += fabs(fine.residual(cell));
        flow += fabs(fine.diagonal(cell) * fine.x[cell]);
      }
      size = team.sum(size), flow = rounding * team.sum(flow);
      __syncthreads();  // Shuffles order no memory, and x is about to be written again.
      ++cycles_taken;
      if (count == 0) diverged = growth * size;
      converged = size <= tol * norm + (flow < ceiling * norm ? flow : ceiling * norm);
      if (!(size <= diverged)) break;
    }
    fine.normalise(team, target);

    Real lost = 0, absorbed = 0;
    const long long record = member * slots + slot[step];
    EACH_CELL(cell, cells) {
      now[cell] = fine.x[cell];
      if (has_loss) lost += loss[batch * cells + cell] * fine.x[cell];
      if (slot[step] >= 0) masses[record * cells + cell] = fine.x[cell];
    }
    if (has_exit && threadIdx.x < 2)
      absorbed = threadIdx.x == 0 ? exit_down[batch] * fine.x[0] : exit_up[batch] * fine.x[cells - 1];
    if (has_exit | has_loss | has_source) book.advance(used, weight[step], absorbed, lost, added);
    if (slot[step] >= 0) book.write(team, book.total, tallies + 4 * record);
    __syncthreads();  // Thread 1 has read another thread's cell.
  }

  book.write(team, book.total, books + 8 * member);
  book.write(team, book.gain, books + 8 * member + 4);
  if (threadIdx.x == 0) {
    if (moved > repaired[member]) repaired[member] = moved;
    cycles[member] += cycles_taken;
    failed[member] = !converged;
  }
}
