// What the kernels that formulas.py generates may call, beside CUDA's own functions. Each treats
// NaN and the signs as its namesake in fpgpu/expressions/functions.py does.

// A position in the result, at which any operand can be read.
struct Place {
  long long index[4];

  __device__ Place(long long flat, const long long (&shape)[4]) {
#pragma unroll
    for (int axis = 3; axis >= 0; --axis) index[axis] = flat % shape[axis], flat /= shape[axis];
  }
  template <class Real>
  __device__ Real operator()(const Operand<Real>& operand) const {
    return operand.values(index[0], index[1], index[2], index[3]);
  }
};

// Straight lines between a table's points, and its end values beyond them.
template <class Real>
__device__ Real interpolate(Real x, const Operand<Real>& points, const Operand<Real>& values) {
  const Real *p = points.values.data, *v = values.values.data;
  long long below = 0, above = points.values.shape[3] - 1;
  if (x <= p[below]) return v[below];
  if (x >= p[above]) return v[above];
  while (above - below > 1) {
    const long long middle = (below + above) / 2;
    (p[middle] <= x ? below : above) = middle;
  }
  return v[below] + (v[above] - v[below]) / (p[above] - p[below]) * (x - p[below]);
}

#define FUNCTION __device__ inline double

FUNCTION numpy_power(double base, double exponent) {
  if (!(exponent >= 2 && exponent <= 6 && exponent == floor(exponent))) return pow(base, exponent);
  double product = base;
  for (int factors = 1; factors < exponent; ++factors) product *= base;
  return product;
}
FUNCTION numpy_mod(double a, double b) {
  const double rest = fmod(a, b);
  return rest != 0 && (rest < 0) != (b < 0) ? rest + b : rest;
}
FUNCTION numpy_floor_divide(double a, double b) {
  return b == 0 ? a / b : rint((a - numpy_mod(a, b)) / b);
}
FUNCTION numpy_sign(double a) { return a > 0 ? 1 : a < 0 ? -1 : a; }
FUNCTION numpy_heaviside(double a) { return 0.5 + 0.5 * numpy_sign(a); }
FUNCTION numpy_min(double a, double b) { return a < b || a != a ? a : b; }
FUNCTION numpy_max(double a, double b) { return a > b || a != a ? a : b; }
FUNCTION numpy_clip(double a, double low, double high) { return numpy_min(numpy_max(a, low), high); }
FUNCTION numpy_where(double test, double a, double b) { return test != test ? test : test != 0 ? a : b; }
FUNCTION numpy_compare(double a, double b, bool holds) { return a != a ? a : b != b ? b : holds; }
template <class... Tests>
FUNCTION numpy_both(Tests... tests) { return ((tests != 0) && ...); }
template <class... Tests>
FUNCTION numpy_either(Tests... tests) { return ((tests != 0) || ...); }
