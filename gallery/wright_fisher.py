"""Wright–Fisher drift with selection: the chance that an allele takes over."""

import matplotlib.pyplot as plt
import numpy as np

import fpgpu as fp

selection, start = np.array([-2, 0.5, 2, 8]), np.linspace(0.02, 0.98, 25)
allele = fp.Problem(
    drift="s*x*(1 - x)",
    sigma="sqrt(x*(1 - x))",
    domain=(0, 1),
    initial=fp.Point("p"),
    params={"s": 0, "p": 0.5},
    boundary="absorbing",
)
fixed = fp.first_passage(allele, sweep={"p": start, "s": selection}).probability[..., 1]

kimura = np.expm1(-2 * np.outer(start, selection)) / np.expm1(-2 * selection)
assert np.abs(fixed - kimura).max() < 1e-3

plt.plot(start, fixed, "o", label=[f"s = {each:g}" for each in selection])
plt.plot(start, kimura, "k", linewidth=1)
plt.gca().set(xlabel="starting frequency", ylabel="chance of fixation (lines: Kimura)")
plt.legend()
plt.savefig("wright_fisher.png", dpi=80)
