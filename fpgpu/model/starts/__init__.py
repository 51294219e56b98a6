"""Starting densities that are exact in mass: simple shapes, whole laws, and their mixtures."""

from fpgpu.model.starts.laws import Distribution, Draws, FrozenLaw, Mixture, split
from fpgpu.model.starts.shapes import SHAPES, Gaussian, Point, Shape, Uniform, explained

__all__ = [
    "SHAPES", "Distribution", "Draws", "FrozenLaw", "Gaussian", "Mixture", "Point", "Shape",
    "Uniform", "explained", "split",
]  # fmt: skip
