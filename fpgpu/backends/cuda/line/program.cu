// Carry out a program of fpgpu/assembly/programs/program.py for a block's member. The operations are its `Op`.

enum {
  MASSES, NUMBER, FIELD, SPREAD, PICK, MEAN_OF, FACES, ADD, SUBTRACT, MULTIPLY, DIVIDE, MIN_OF,
  MAX_OF, AT_LEAST, AT_MOST, ABS, SQRT, POWER, AGAINST, EXP, LOG, TANH, SIN, COS
};

template <class Real>
__device__ __forceinline__ Real operate(int op, Real a, Real b) {
  switch (op) {
    case ADD: return a + b;
    case SUBTRACT: return a - b;
    case MULTIPLY: return a * b;
    case DIVIDE: return a / b;
    case MIN_OF: return b < a ? b : a;
    case MAX_OF: return a < b ? b : a;
    case AT_LEAST: return a < b ? sqrt(a - b) : a;  // That root is NaN.
    case AT_MOST: return a <= b;
    case ABS: return fabs(a);
    case SQRT: return sqrt(a);
    case POWER: return pow(a, b);
    case AGAINST: return Speeds<Real>(fabs(a), b).backward;
    case EXP: return exp(a);
    case LOG: return log(a);
    case TANH: return tanh(a);
    default: return op == SIN ? sin(a) : cos(a);
  }
}

// All threads must call this. They wait for each other before each instruction, and at the end.
template <class Real, int LANES>
__device__ __forceinline__ void run_program(Team<LANES>& team, const Code<Real>& code,
                                            const View<Real, 3>& registers, int step) {
  const int member = blockIdx.x, cells = code.instructions(0, 4);
  for (int out = 1; out < code.instructions.shape[0]; ++out) {
    const int op = code.instructions(out, 0), a = code.instructions(out, 1);
    const int b = code.instructions(out, 2), length = code.instructions(out, 4);
    const auto row = [&](int at, int place) -> Real& { return registers(member, at, place); };
    __syncthreads();
    Real mean = 0;
    if (op == MEAN_OF) {
      Real weighted = 0, mass = 0;
      for (int cell = threadIdx.x; cell < cells; cell += LANES)
        weighted += row(0, cell) * row(a, cell), mass += row(0, cell);
      mean = team.sum(weighted);
      mean /= team.sum(mass);
    }
    for (int place = threadIdx.x; place < length; place += LANES) {
      Real value = mean;
      if (op == NUMBER) {
        value = code.numbers(step, member, a);
      } else if (op == FIELD) {
        value = code.fields(step, member, a, place);
      } else if (op == SPREAD || op == PICK) {
        value = row(a, b);
      } else if (op == FACES) {
        const Real below = place > 0 ? row(a, place - 1) : row(b, 0);
        value = (below + (place < cells ? row(a, place) : row(code.instructions(out, 3), 0))) / 2;
      } else if (op != MEAN_OF) {
        value = operate(op, row(a, place), row(b, place));
      }
      row(out, place) = value;
    }
  }
  __syncthreads();
}
