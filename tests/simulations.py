"""Data drawn from exact laws, and those laws' log-likelihoods."""

import numpy as np
from scipy import optimize, stats

import fpgpu as fp

WHOLE = (-np.inf, np.inf)
DECISION = fp.Problem(
    "k*coh",
    1,
    ("-B", "B"),
    boundary="absorbing",
    initial=fp.Point("z"),
    params={"k": 4, "coh": 0.3, "B": 0.8, "z": 0},
)
SPRING = fp.Problem("k*(m - x)", 0.7, WHOLE, initial=fp.Point(-1), params={"k": 1.5, "m": 1})


def exit_density(t, wall, drift, bound, start=0.0):
    """Of unit noise between ±bound, by the method of images."""
    side = 2 * np.asarray(wall) - 1
    gap, t = bound - side * start, np.maximum(t, 1e-9)
    images = gap + 4 * bound * np.arange(-20, 21).reshape(-1, *[1] * np.ndim(t))
    driftless = (images * np.exp(-(images**2) / (2 * t))).sum(axis=0) / np.sqrt(2 * np.pi * t**3)
    return driftless * np.exp(side * drift * gap - drift**2 * t / 2)


def decisions(seed, count, k=4, B=0.8, t0=0.3, lapse=0.02, window=2.0, levels=(0.0, 0.2, 0.5)):
    """Trials of DECISION, of which the late ones are undecided."""
    random, t = np.random.default_rng(seed), np.linspace(0, 8, 8001)
    coh, times, wall = np.resize(levels, count), np.empty(count), np.empty(count, int)
    for level in levels:
        rows = coh == level
        shares = np.cumsum([exit_density(t, side, k * level, B) for side in (0, 1)])
        place = np.interp(random.random(rows.sum()), shares / shares[-1], np.arange(len(shares)))
        wall[rows], times[rows] = place // len(t), (place % len(t) + 0.5) * t[1] + t0
    lapsed = random.random(count) < lapse
    times = np.where(lapsed, random.uniform(0, window, count), times)
    wall = np.where(lapsed, random.integers(0, 2, count), wall)
    times[times > window] = np.inf
    return fp.ExitTimes(times, wall, {"coh": coh}, delay="t0", lapse=lapse, window=window)


def of_decisions(data, k, B, t0, z=0.0, lapse=None):
    lapse, drift = data.lapse if lapse is None else lapse, k * data.conditions["coh"]
    decided = np.isfinite(data.times)
    density = exit_density(np.where(decided, data.times - t0, 1), data.wall, drift, B, z)
    density = (1 - lapse) * density + lapse / (2 * data.window)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    t = (data.window - t0) / 2 * (nodes[:, None] + 1)
    gone = sum(exit_density(t, side, drift[~decided], B, z) for side in (0, 1))
    density[~decided] = (1 - lapse) * (1 - weights @ gone * (data.window - t0) / 2)
    return np.log(density).sum()


def spring_law(start, span, k=1.5, m=1, sigma=0.7):
    """The mean and the spread of SPRING after a span of time."""
    return m + (start - m) * np.exp(-k * span), sigma * np.sqrt(-np.expm1(-2 * k * span) / (2 * k))


def path(seed, t, **values):
    x = [1.0]
    for span, kick in zip(
        np.diff(t), np.random.default_rng(seed).normal(size=len(t)), strict=False
    ):
        mean, spread = spring_law(x[-1], span, **values)
        x.append(mean + spread * kick)
    return fp.Series(t, x)


def of_path(data, **values):
    return stats.norm.logpdf(data.x[1:], *spring_law(data.x[:-1], np.diff(data.t), **values)).sum()


def draws(seed, count, times=None):
    t = np.full(count, np.inf) if times is None else np.resize(times, count)
    return fp.Samples(
        np.random.default_rng(seed).normal(*spring_law(-1, t)), None if times is None else t
    )


def of_draws(data, **values):
    t = np.inf if data.t is None else data.t
    return stats.norm.logpdf(data.x, *spring_law(-1, t, **values)).sum()


def optimum(log_likelihood, guess):
    """The maximum of an exact log-likelihood, its place, and the standard errors there."""

    def cost(point):
        return -log_likelihood(**dict(zip(guess, point, strict=True)))

    options = {"xatol": 1e-6, "fatol": 1e-7}
    found = optimize.minimize(cost, list(guess.values()), method="Nelder-Mead", options=options)
    steps, at = 1e-4 * np.eye(len(guess)), found.x
    hessian = [
        [cost(at + a + b) - cost(at + a - b) - cost(at - a + b) + cost(at - a - b) for a in steps]
        for b in steps
    ]
    return -found.fun, at, np.sqrt(np.diag(np.linalg.inv(hessian))) * 2e-4


# For each kind of data: the problem, a draw by seed and size, the truth, the bounds, the exact law
KINDS = {
    "exit times": (
        DECISION,
        decisions,
        {"k": 4, "B": 0.8, "t0": 0.3},
        {"k": (0, 20), "B": (0.3, 3), "t0": (0, 0.5)},
        of_decisions,
    ),
    "series": (
        SPRING,
        lambda seed, count: path(
            seed, np.cumsum(np.random.default_rng([seed, 1]).uniform(0.1, 0.5, count))
        ),
        {"k": 1.5, "m": 1, "sigma": 0.7},
        {"k": (0.1, 10), "m": (-5, 5), "sigma": (0.05, 5)},
        of_path,
    ),
    "samples at rest": (
        SPRING,
        draws,
        {"m": 1, "sigma": 0.7},
        {"m": (-5, 5), "sigma": (0.05, 5)},
        of_draws,
    ),
    "samples over time": (
        SPRING,
        lambda seed, count: draws(seed, count, (0.2, 0.6, 2.0)),
        {"k": 1.5, "m": 1, "sigma": 0.7},
        {"k": (0.1, 10), "m": (-5, 5), "sigma": (0.05, 5)},
        of_draws,
    ),
}
