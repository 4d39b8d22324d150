"""Rogosa's (1980) critique: ANCOVA's "robustness" to unequal slopes is a matter of design.

The true lines cross at the grand mean of x, so the average distance is zero. ANCOVA estimates the
gap at the centre of accuracy, which is the grand mean only if the groups are of equal size. The
doubly noncentral F gives its rejection rate without any simulation.
"""

import jax
import numpy as np
from matplotlib import pyplot

import jaxreg

jaxreg.enable_float64()
gaps, x_mean = np.linspace(0, 2, 9), np.array([0.0, 1.0])
slope = np.stack([0 * gaps, gaps], -1)
figure, ax = pyplot.subplots(layout="constrained")

print("sizes     slope gap  analytic  simulated")
for n, colour in [((30, 30), "#0072B2"), ((15, 45), "#D55E00")]:
    truth = {
        "n": n,
        "slope": slope,
        "intercept": -slope * np.average(x_mean, weights=n),
        "x_mean": x_mean,
    }
    analytic = np.asarray(jaxreg.power("ancova", **truth, covariance="pooled"))
    data = jaxreg.simulate(jax.random.key(0), design="fixed", n_datasets=10_000, **truth)
    simulated = np.mean(
        np.asarray(jaxreg.ancova(jaxreg.fit(*data, covariance="pooled")).pvalue) < 0.05, axis=0
    )
    for row in zip(gaps, analytic, simulated):
        print("{}  {:9.2f}  {:8.4f}  {:9.4f}".format(n, *row))
    ax.plot(gaps, analytic, color=colour, label=f"{n[0]} + {n[1]} rows, analytic")
    ax.plot(gaps, simulated, "o", color=colour, label="simulated")

ax.axhline(0.05, color="grey", linewidth=0.8)
ax.set(xlabel="difference between the slopes", ylabel="ANCOVA's rejection rate at 0.05")
ax.legend(frameon=False)
figure.savefig("ancova_robustness.png", dpi=150)
