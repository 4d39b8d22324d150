"""Slope tests in generalised linear models: statsmodels, blocked NumPy and R."""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy import special, stats

_BLOCK, _MOST_STEPS = 128, 25


def statsmodels_loop(family: str, design: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The p-value of the design's last column, for each outcome."""
    import statsmodels.api as sm

    def pvalue(y: np.ndarray) -> float:
        if family == "lognormal":
            return sm.OLS(np.log(y), design).fit().pvalues[-1]
        if family == "negative_binomial":  # Its errors are from the observed information.
            fitted = (model := sm.NegativeBinomial(y, design)).fit(method="newton", disp=0)
            if np.isnan(fitted.params).any():  # Newton's method is its quickest, but can fail.
                fitted = model.fit(disp=0, gtol=1e-7, maxiter=200)
            mean = fitted.predict()
            weights = mean / (1 + fitted.params[-1] * mean)
            variance = np.linalg.inv(design.T @ (design * weights[:, None]))[-1, -1]
            return 2 * stats.norm.sf(abs(fitted.params[-2]) / np.sqrt(variance))
        if family == "probit":  # Only GLM takes its errors from Fisher's information.
            return (
                sm.GLM(y, design, sm.families.Binomial(sm.families.links.Probit()))
                .fit()
                .pvalues[-1]
            )
        model = (sm.Logit if family == "logit" else sm.Poisson)(y, design, check_rank=False)
        return model.fit(disp=0).pvalues[-1]

    with warnings.catch_warnings(action="ignore"):
        return np.array([*map(pvalue, y)])


def blocked_numpy(family: str, design: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Newton's method for the logit or Poisson's log, with no checks and no statuses."""
    k = design.shape[1]
    down, across = np.tril_indices(k)
    products, place = design[:, down] * design[:, across], np.zeros((k, k), int)
    place[down, across] = place[across, down] = np.arange(down.size)

    def of_block(y: np.ndarray) -> np.ndarray:
        b = np.zeros((len(y), k))
        b[:, 0] = (special.logit if family == "logit" else np.log)(y.mean(1))
        for _ in range(_MOST_STEPS):
            mean = weights = np.exp(b @ design.T)
            if family == "logit":
                weights = (mean := mean / (1 + mean)) * (1 - mean)
            information = (weights @ products)[:, place]
            b += (step := np.linalg.solve(information, ((y - mean) @ design)[..., None])[..., 0])
            if np.abs(step).max() < 1e-6:
                break
        last = np.broadcast_to(np.eye(k)[:, -1:], (len(y), k, 1))
        variance = np.linalg.solve(information, last)[:, -1, 0]
        return 2 * special.ndtr(-np.abs(b[:, -1]) / np.sqrt(variance))

    return np.concatenate([of_block(y[i : i + _BLOCK]) for i in range(0, len(y), _BLOCK)])


def r_loop(family: str, design: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """The seconds that R's own clock gives its loop, and the p-values."""
    with tempfile.TemporaryDirectory() as folder:
        np.vstack([design.T, y]).tofile(Path(folder) / "input")
        script, shape = Path(__file__).with_suffix(".R"), (*design.shape, len(y))
        command = ["Rscript", str(script), family, *map(str, shape)]
        seconds, *pvalues = map(float, subprocess.check_output(command, cwd=folder).split())
    return seconds, np.array(pvalues)
