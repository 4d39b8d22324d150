"""`analyze`: from a labelled table to tables, a report and a plot."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax

from jaxreg._core import checks
from jaxreg._linear.model import Fit
from jaxreg._linear.request import checked_pairs, checked_request
from jaxreg._linear.rows import COVARIANCES, Spec
from jaxreg._runtime.devices import choose_backend
from jaxreg._studies.draws import checked_resamples
from jaxreg._studies.intervals import INTERVALS
from jaxreg._studies.multiplicity import METHODS
from jaxreg._studies.resampler import SCHEMES
from jaxreg._tables import extras, tabulation
from jaxreg._tables.encoding import Roles, frames_of
from jaxreg._tables.findings import Findings, Settings, checked_points
from jaxreg._tables.fitting import Fitted
from jaxreg._tables.report import digest, single
from jaxreg._tables.report.document import Block, as_html, as_text

Names = str | Sequence[str]


class Analysis:
    """What `analyze` found. Print it for a report.

    Its tables are of the same kind as the input. Each starts with the `by` columns, and with
    `outcome` if y was a list.
    """

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    @cached_property
    def table(self) -> Any:
        """A row for each subgroup and outcome: tests and, for two groups, effects and regions."""
        return tabulation.main_table(self._findings)

    @cached_property
    def pairs(self) -> Any:
        """A row for each pair of groups as well: effects, regions and the crossing point."""
        return tabulation.pairs_table(self._findings)

    @cached_property
    def lines(self) -> Any:
        """A row for each group: its line, adjusted mean and observed range."""
        return tabulation.lines_table(self._findings)

    @cached_property
    def models(self) -> Any:
        """A row for each of Alvord's models A to D and each group."""
        return tabulation.models_table(self._findings)

    @cached_property
    def differences(self) -> Any:
        """A row for each pair and each point of `at`; None without `at`."""
        return tabulation.differences_table(self._findings)

    @property
    def groups(self) -> tuple[Any, ...]:
        """The groups' labels in the order of their codes. The reference is first."""
        return tuple(self._findings.fitted.groups)

    @property
    def fit(self) -> Fit:
        """A float64 `Fit` with one dataset for each row of `table`, for the array functions."""
        return self._findings.fit

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the plot of `jaxreg.plot` that suits this analysis, and return its axes."""
        from jaxreg.plot._choice import fitting_plot  # matplotlib is optional

        return fitting_plot(self, ax)

    @cached_property
    def _report(self) -> list[Block]:
        findings = self._findings
        return list(
            single.report(findings, 0) if len(findings.models) == 1 else digest.report(findings)
        )

    def __repr__(self) -> str:
        return as_text(self._report)

    def _repr_html_(self) -> str:
        return as_html(self._report)


def analyze(
    data: Any,
    *,
    y: Names,
    x: Names,
    group: str,
    by: Names | None = None,
    reference: Any = None,
    alpha: float = 0.05,
    weights: str | None = None,
    adjust: Names | None = None,
    covariance: str = "pooled",
    pairs: str = "all",
    at: Any = None,
    simultaneous: bool | str = True,
    within: tuple[float, float] | str | None = None,
    correction: str = "holm",
    linearity: bool = False,
    tally: bool = False,
    potthoff: bool = False,
    bootstrap: int | None = None,
    scheme: str = "pairs",
    interval: str = "bca",
    seed: int = 0,
    device: Any = None,
    precision: str | None = None,
    progress: bool | None = None,
) -> Analysis:
    """Compare the groups' lines of y on x, in each subgroup of `by`.

    Args:
        data: A pandas, Polars or Arrow table or a dict of columns. An iterator of them is read
            once, in flat memory, which rules out HC covariances and the options that need rows.
        y, x: One or more outcomes and covariates. Rows with missing values are dropped and counted.
        group: The column of group labels.
        by: Columns whose combinations are analysed apart. A missing label is a subgroup too.
        reference: The group that is subtracted. The default is a categorical's first level, or
            else the first label in sorted order.
        weights, covariance: As in `fit`.
        adjust: Controls with one slope for all groups. Text and categorical columns are factors.
        pairs: "all", or "reference" for each group against the reference.
        at: Points at which to estimate the differences, or a dict of each covariate's values.
        simultaneous: The family of the simultaneous results, as in `difference`. With several
            outcomes it holds over all of them too.
        within: (low, high) or "observed": make the simultaneous results exact over that range.
        correction: The `adjust_pvalues` method for the columns that end in `_pvalue_adjusted`.
        linearity, tally, potthoff: Add those statistics. They need the rows.
        bootstrap: A number of resamples, to add intervals by `scheme` and `interval`.
        seed: For the bootstrap, and for Potthoff's Q where it is sampled.
        device: A `jax.Device` or a name such as "gpu". The default is JAX's choice.
        precision: The default is "float64" wherever the device has it, whatever JAX's setting.
        progress: Whether to show bars and announce compilations. The default does so on a terminal
            or in a notebook, for long runs.

    >>> import jaxreg
    >>> data = jaxreg.datasets.hsb82()
    >>> analysis = jaxreg.analyze(data, y="math", x="ses", group="sex", by="school")
    >>> print(analysis.table["contrast"][0], (analysis.table["status"] == "ok").sum())
    Male - Female 122
    """
    roles = Roles.of(y, x, group, by, adjust, weights)
    backend = choose_backend(device, precision)._replace(progress=progress)
    spec = Spec(
        2, len(roles.x), len(roles.x) > 1, checks.option("covariance", covariance, COVARIANCES)
    )
    span: Any = (
        (0, 1)
        if isinstance(within, str) and checks.option("within", within, ["observed"])
        else within
    )
    request = checked_request(
        spec, alpha=alpha, simultaneous=simultaneous, n_outcomes=len(roles.y), within=span
    )
    checks.option("pairs", pairs, ("all", "reference"))
    checks.option("correction", correction, METHODS)
    points = None if at is None else checked_points(at, roles.x)
    seed = checks.count("seed", seed, 0)
    if bootstrap is not None:
        checked_resamples(checks.count("bootstrap", bootstrap), alpha, 2)
        checks.option("scheme", scheme, SCHEMES)
        checks.option("interval", interval, INTERVALS)
    if potthoff and (len(roles.x) > 1 or roles.adjust or weights is not None):
        raise ValueError("Potthoff's tests take one covariate, and neither weights nor adjust.")

    frames, is_stream = frames_of(data, roles)
    twice = {"linearity": linearity, "tally": tally, "potthoff": potthoff, "bootstrap": bootstrap}
    twice[f"covariance={covariance!r}"] = spec.is_sandwich
    if is_stream and (needs := [name for name, asked in twice.items() if asked]):
        raise ValueError(
            f"{needs[0]} needs the rows twice, and a stream of tables can be read only once. Pass "
            'one table, or leave it out; covariance="separate" works on a stream.'
        )
    fitted = Fitted(frames, is_stream, roles, reference, covariance, backend, progress)
    n_groups = len(fitted.groups)
    request = request._replace(
        within=None, pairs=checked_pairs(pairs if n_groups > 2 else None, n_groups)
    )
    findings = Findings(fitted, Settings(request, within, points, correction))
    if linearity:
        findings.tests["linearity"] = extras.linearity(fitted)
    if tally:
        findings.pairwise["tally"] = findings.by_pair(extras.tallies(fitted, findings.request_for))
    if potthoff:
        findings.pairwise |= extras.potthoffs(
            fitted, findings.pairs, request.alpha, jax.random.key(seed), progress
        )
    if bootstrap is not None:
        every = checked_pairs(pairs, n_groups)
        how = findings.resampling = extras.Resampling(bootstrap, scheme, interval, n_groups, every)
        findings.bootstrap = extras.bootstraps(
            fitted, how, request.alpha, jax.random.key(seed), progress
        )
    return Analysis(findings)
