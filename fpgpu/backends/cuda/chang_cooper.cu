// The speeds in flux = forward * u_below - backward * u_above, as `face_speeds` in
// fpgpu/flux/chang_cooper.py.
template <class Real>
struct Speeds {
  Real forward, backward;

  __device__ __forceinline__ Speeds(Real velocity, Real conductance) {
    const Real peclet = fabs(velocity) / conductance;
    const Real against = peclet > Real(1e-17) ? fabs(velocity) / expm1(peclet) : conductance;
    forward = against + (velocity > 0 ? velocity : 0);
    backward = against + (velocity < 0 ? -velocity : 0);
  }
};
