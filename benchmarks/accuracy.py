"""True errors against closed forms: python -m benchmarks.accuracy

The time error is measured on a grid so fine that little else is left. The error estimate is
measured with the default options.
"""

import numpy as np
from scipy.stats import lognorm, ncx2, norm

import fpgpu as fp
from benchmarks.timing import table

TOL, FINE_CELLS = 1e-4, 6561
TIMES = np.array([0.5, 1.0, 2.0])


def relaxing(x, t, std=0.3, push=0.0):
    """The Ornstein–Uhlenbeck density from a Gaussian at 1."""
    return norm.pdf(x, np.exp(-t) + push, np.sqrt(0.5 + (std**2 - 0.5) * np.exp(-2 * t)))


def square_root_rate(x, t):
    scale = 0.3**2 * (1 - np.exp(-t)) / 4
    return ncx2.pdf(x, 4 / 0.3**2, 1.5 * np.exp(-t) / scale, scale=scale)


def by_images(x, t):
    return norm.pdf(x, 1 - t / 2, np.sqrt(t)) - np.e * norm.pdf(x, -1 - t / 2, np.sqrt(t))


OU = (1, (-5, 5), fp.Gaussian(1, 0.3))
CLOSED_FORMS = {
    "Ornstein–Uhlenbeck": (fp.Problem("-x", *OU), relaxing),
    "The same from a point": (
        fp.Problem("-x", 1, (-5, 5), fp.Point(1)),
        lambda x, t: relaxing(x, t, 0),
    ),
    "Forced by sin t": (
        fp.Problem("-x + sin(t)", *OU),
        lambda x, t: relaxing(x, t, push=(np.sin(t) - np.cos(t) + np.exp(-t)) / 2),
    ),
    "With a loss": (fp.Problem("-x", *OU, loss=0.5), lambda x, t: relaxing(x, t) * np.exp(-t / 2)),
    "Noise that grows in time": (
        fp.Problem(0, "sqrt(t)", (-8, 8), fp.Gaussian(0, 0.4)),
        lambda x, t: norm.pdf(x, 0, np.sqrt(0.16 + t * t / 2)),
    ),
    "A mode between reflecting walls": (
        fp.Problem(0, 0.5, (0, 1), "1 + cos(pi*x)"),
        lambda x, t: 1 + np.cos(np.pi * x) * np.exp(-(np.pi**2) * t / 8),
    ),
    "A mode between absorbing walls": (
        fp.Problem(0, 0.5, (0, 1), "sin(pi*x)", boundary="absorbing"),
        lambda x, t: np.pi / 2 * np.sin(np.pi * x) * np.exp(-(np.pi**2) * t / 8),
    ),
    "A wave around a ring": (
        fp.Problem(3, 1, (0, "2*pi"), "1 + cos(x)", boundary="periodic"),
        lambda x, t: (1 + np.cos(x - 3 * t) * np.exp(-t / 2)) / (2 * np.pi),
    ),
    "Drift into an absorbing wall": (
        fp.Problem(-0.5, 1, (0, 9), fp.Point(1), boundary="absorbing"),
        by_images,
    ),
    "Geometric Brownian motion": (
        fp.Problem("0.1*x", "0.2*x", (0.1, 5), fp.Point(1)),
        lambda x, t: lognorm.pdf(x, 0.2 * np.sqrt(t), scale=np.exp(0.08 * t)),
    ),
    "The same, Stratonovich": (
        fp.Problem("0.1*x", "0.2*x", (0.1, 5), fp.Point(1), calculus="stratonovich"),
        lambda x, t: lognorm.pdf(x, 0.2 * np.sqrt(t), scale=np.exp(0.1 * t)),
    ),
    "Square-root process": (
        fp.Problem("1 - x", "0.3*sqrt(x)", (0, 3), fp.Point(1.5)),
        square_root_rate,
    ),
    "A source (Mohammadi–Borzì)": (
        fp.Problem(
            "-x", 2**0.5, (0, 10), "exp(-(x-5)^2)", source="(10-x)*(2*x-10)*exp(-(x-5)^2 - t)"
        ),
        lambda x, t: np.exp(-((x - 5) ** 2) - t),
    ),
}


def l1_error(solution, exact, relative=True):
    gap = solution.density - exact(solution.x, solution.t[:, None])
    return (np.abs(gap) @ np.diff(solution.edges) / (solution.mass if relative else 1)).max()


def measure(name):
    """The time error, the whole error with default options, and its estimate."""
    problem, exact = CLOSED_FORMS[name]
    usual = fp.solve(problem, TIMES)
    fine = fp.solve(problem, TIMES, cells=FINE_CELLS, tol=TOL)
    return (
        l1_error(fine, exact, relative=False),
        l1_error(usual, exact),
        float(usual.error_estimate),
    )


def closed_forms():
    rows = []
    for name in CLOSED_FORMS:
        in_time, true, estimate = measure(name)
        rows.append([name, f"{in_time / TOL:.2f}", f"{true:.1e}", f"{estimate / true:.2f}"])
    return table(["Problem", "Time error ÷ `tol`", "True L1 error", "Estimate ÷ true error"], rows)


TABLES = {"accuracy": closed_forms}

if __name__ == "__main__":
    print(closed_forms())
