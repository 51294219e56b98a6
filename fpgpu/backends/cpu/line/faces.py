"""The coefficients on the faces, where the noise depends on position."""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import kernel
from fpgpu.backends.cpu.line.elimination import SERIES_BELOW
from fpgpu.backends.fused import Faces


@kernel
def sampled_faces(drift: Array, nodes: Array, slopes: Array, out: Faces) -> None:
    """As `Sampler.faces`, for arrays of (time, member, any). `slopes` is slope_share/spacing.

    With z = (a − b)/(a + b), the logarithmic mean is (a + b)/2 · z/atanh z.
    """
    for step in range(out.velocity.shape[0]):
        for member in range(out.velocity.shape[1]):
            given = drift[min(step, len(drift) - 1), min(member, drift.shape[1] - 1)]
            values = nodes[min(step, len(nodes) - 1), min(member, nodes.shape[1] - 1)]
            velocity = out.velocity[step, member]
            mean = out.diffusion[step, member]
            steep = 0
            for face in range(len(slopes)):
                rise = values[face + 1] - values[face]
                total = values[face + 1] + values[face]
                q = (rise / total) ** 2
                series = 1 / 3 + q * (4 / 45 + q * (44 / 945 + q * (428 / 14175)))
                mean[face] = 0.5 * total * (1 - q * series)
                velocity[face] = given[face] - rise * slopes[face]
                steep += not q < SERIES_BELOW**2
            for face in range(len(slopes) if steep else 0):
                low = min(values[face], values[face + 1])
                gap = abs(values[face + 1] - values[face])
                if not gap < SERIES_BELOW * low:
                    mean[face] = gap / np.log1p(gap / low) if gap > 0 else low
