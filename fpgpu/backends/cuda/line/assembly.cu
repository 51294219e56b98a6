// As `Coefficients.expanded`: what a separable noise adds to a face's velocity, and its diffusion.
template <class Real>
struct Flux {
  Real velocity, diffusion;
};

template <class Real>
__device__ __forceinline__ Flux<Real> noise_flux(const SeparableNoise<Real>& noise, int step,
                                                 int face) {
  Real below = 0, above = 0;
#pragma unroll 1
  for (int k = 0; k < noise.shapes.shape[0]; ++k) {
    const Real weight = noise.weights(step, blockIdx.x, k);
    below += weight * noise.shapes(k, blockIdx.x, face);
    above += weight * noise.shapes(k, blockIdx.x, face + 1);
  }
  below *= below / 2, above *= above / 2;
  const Real rise = above - below;
  return {-rise * noise.slopes(0, 0, face), rise != 0 ? rise / log1p(rise / below) : below};
}

// One member's rates in one step, assembled as they are asked for.
template <class Real>
struct Assembly {
  const Geometry<Real>& geometry;
  const Faces<Real>& faces;
  const SeparableDrift<Real>& separable;
  const SeparableNoise<Real>& noise;
  const Exchange<Real>& exchange;
  int cells, step;

  __device__ __forceinline__ Crossing<Real> crossing(int cell) const {
    const int member = blockIdx.x;
    Real velocity = faces.velocity(step, member, cell);
#pragma unroll 1
    for (int k = 0; k < separable.shapes.shape[0]; ++k)
      velocity += separable.weights(step, member, k) * separable.shapes(k, member, cell);
    Flux<Real> flux{0, faces.diffusion(step, member, cell)};
    if (noise.shapes.data) flux = noise_flux(noise, step, cell);
    const Speeds<Real> speeds(velocity + flux.velocity, flux.diffusion / geometry.spacing[cell]);
    return {speeds.forward * geometry.up_scale[(cell > 0 ? cell : cells) - 1],
            speeds.backward * geometry.down_scale[cell]};
  }
  __device__ __forceinline__ Real leak(int cell) const {
    Real rate = exchange.loss.data ? exchange.loss(step, blockIdx.x, cell) : 0;
    if (cell == 0 && exchange.lower_exit.data) rate += exchange.lower_exit(step, blockIdx.x);
    if (cell == cells - 1 && exchange.upper_exit.data) rate += exchange.upper_exit(step, blockIdx.x);
    return rate;
  }
};
