"""Answers by quadrature, which share no code with the package."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.special import factorial, ndtr


def running(values, x):
    return cumulative_trapezoid(values, x, initial=0)


def l1(result, law):
    """The last density's distance to a law, as centre values or as cell means if it holds those."""
    density, widths = np.reshape(result.density, (-1, len(result.x)))[-1], np.diff(result.edges)
    masses = np.diff(law.cdf(result.edges))
    gaps = (np.abs(density * widths - masses).sum(), np.abs(density - law.pdf(result.x)) @ widths)
    return min(gaps) + 1 - masses.sum()


def mean_exit_time(minus_log_density, diffusion, lo, start, hi):
    """From `start` to `hi`, with a reflecting wall at `lo`."""
    x = np.linspace(lo, hi, 400_001)
    level = minus_log_density(x)
    outer = running(np.exp(level) * running(np.exp(-level), x), x) / diffusion
    return outer[-1] - np.interp(start, x, outer)


class Piecewise:
    """A diffusion on (0, 1) with a constant drift and noise on each of some pieces."""

    def __init__(self, cuts, drifts, sigmas, slope_share):
        ends = [0, *cuts, 1]
        self.x = np.concatenate([np.linspace(a, b, 4001) for a, b in zip(ends, ends[1:])])  # noqa: B905, RUF007
        drift, diffusion = np.repeat(drifts, 4001), np.repeat(sigmas, 4001) ** 2 / 2
        self.at_rest = np.exp(running(drift / diffusion, self.x)) / diffusion**slope_share
        self.at_rest /= running(self.at_rest, self.x)[-1]
        self.resistance = 1 / (self.at_rest * diffusion)

    def pdf(self, x):
        return np.interp(x, self.x, self.at_rest)

    def cdf(self, x):
        return np.interp(x, self.x, running(self.at_rest, self.x))

    def mean(self):
        return running(self.x * self.at_rest, self.x)[-1]

    def exit_time(self, start):
        """To the upper wall, with the lower one reflecting."""
        outer = running(self.resistance * running(self.at_rest, self.x), self.x)
        return outer[-1] - np.interp(start, self.x, outer)

    def odds_of_upper_wall(self, start):
        scale = running(self.resistance, self.x)
        return np.interp(start, self.x, scale) / scale[-1]


# The accuracy that is asked for, and how close a known number must then come
ACCURACIES = pytest.mark.parametrize(("accuracy", "rel"), [(None, 5e-3), (1e-5, 1e-4)])


def imbalance(run):
    """How far inside, absorbed, lost and added are from balancing, in a run with an output at 0."""
    held = run.mass + run.absorbed.sum(axis=-1) + run.lost - run.added
    return np.abs(held - held[..., :1]).max()


def vasicek_bond(rate, maturity, pull=0.3, level=0.02, sigma=0.02):
    """Vasicek (1977)."""
    b = -np.expm1(-pull * maturity) / pull
    convexity = sigma**2 / (2 * pull**2)
    return np.exp((level - convexity) * (b - maturity) - convexity * pull * b * b / 2 - b * rate)


def lognormal_call(mean, std):
    """E max(exp(X) − 1, 0) for a normal X."""
    return np.exp(mean + std**2 / 2) * ndtr(mean / std + std) - ndtr(mean / std)


def black_scholes(spot, maturity=1.0, sigma=0.2):
    """A call with the strike 100, at the rate 0.05."""
    mean = np.log(spot / 100) + (0.05 - sigma**2 / 2) * maturity
    return 100 * np.exp(-0.05 * maturity) * lognormal_call(mean, sigma * np.sqrt(maturity))


def merton_call(start=0.0):
    """Merton (1976), for the logarithm of the price over the strike."""
    jumps = np.arange(40)
    odds = np.exp(-1) / factorial(jumps)
    calls = lognormal_call(start + 0.1149257 - 0.1 * jumps, np.sqrt(0.04 + 0.0225 * jumps))
    return 100 * np.exp(-0.05) * odds @ calls
