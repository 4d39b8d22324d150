"""`analyze`: from a labelled table to tables, a report and a plot."""

import datetime
import inspect
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

import jax
import numpy as np

from jaxreg._across.multiplicity import METHODS
from jaxreg._analysis import tabulation
from jaxreg._analysis.findings import HasFindings, find
from jaxreg._analysis.optional import OPTIONAL
from jaxreg._analysis.options import Options, Points, checked_points
from jaxreg._analysis.study import read_study
from jaxreg._core import checks
from jaxreg._core.checks import unknown
from jaxreg._core.precision import precision as precision_of
from jaxreg._core.types import Label
from jaxreg._fitting.model import Fit
from jaxreg._fitting.rows import COVARIANCES, Spec
from jaxreg._inference.request import Request, Within, checked_pairs, checked_request
from jaxreg._report import digest, single
from jaxreg._report.document import Block, as_html, as_text
from jaxreg._resampling.draws import checked_resamples
from jaxreg._resampling.intervals import INTERVALS
from jaxreg._resampling.resampler import SCHEMES
from jaxreg._runtime.devices import DeviceLike, choose_backend
from jaxreg._tables.roles import Names, Roles
from jaxreg._tables.sources import sources_of

if TYPE_CHECKING:
    from jaxreg.plot._style import Panels

Place = float | datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
TableType = TypeVar("TableType")


class Analysis(HasFindings, Generic[TableType]):
    """What `analyze` found. Print it for a report.

    Its tables are of the same kind as the input. Each starts with the `by` columns, and with
    `outcome` if y was a list.
    """

    @cached_property
    def table(self) -> TableType:
        """A row for each subgroup and outcome: tests and, for two groups, effects and regions."""
        return tabulation.main_table(self._findings)

    @cached_property
    def pairs(self) -> TableType:
        """A row for each pair of groups as well: effects, regions and the crossing point."""
        return tabulation.pairs_table(self._findings)

    @cached_property
    def lines(self) -> TableType:
        """A row for each group: its line, adjusted mean and observed range."""
        return tabulation.lines_table(self._findings)

    @cached_property
    def models(self) -> TableType:
        """A row for each of Alvord's models A to D and each group."""
        return tabulation.models_table(self._findings)

    @cached_property
    def differences(self) -> TableType | None:
        """A row for each pair and each point of `at`; None without `at`."""
        return tabulation.differences_table(self._findings)

    @property
    def groups(self) -> tuple[Label, ...]:
        """The groups' labels in the order of their codes. The reference is first."""
        return tuple(self._findings.study.groups)

    @property
    def fit(self) -> Fit:
        """A float64 `Fit` with one dataset for each row of `table`, for the array functions."""
        return self._findings.fit

    def plot(self, *, ax: "Panels | None" = None) -> "Panels":
        """Draw the plot of `jaxreg.plot` that suits this analysis, and return its axes."""
        from jaxreg.plot._choice import fitting_plot  # matplotlib is optional

        return fitting_plot(self, ax)

    @cached_property
    def _report(self) -> list[Block]:
        findings = self._findings
        return list(
            single.report(findings, 0)
            if findings.study.n_datasets == 1
            else digest.report(findings)
        )

    def __repr__(self) -> str:
        return as_text(self._report)

    def _repr_html_(self) -> str:
        return as_html(self._report)


def analyze(
    data: TableType | Iterator[TableType],
    *,
    y: Names,
    x: Names,
    group: Label,
    by: Names | None = None,
    reference: Label = None,
    alpha: float = 0.05,
    weights: Label = None,
    adjust: Names | None = None,
    covariance: str = "pooled",
    pairs: str = "all",
    at: Points | None = None,
    simultaneous: bool | str = True,
    within: tuple[Place, Place] | str | None = None,
    correction: str = "holm",
    linearity: bool = False,
    tally: bool = False,
    potthoff: bool = False,
    bootstrap: int | None = None,
    scheme: str = "pairs",
    interval: str = "bca",
    seed: int = 0,
    device: DeviceLike = None,
    precision: str | None = None,
    progress: bool | None = None,
    **optional: int,
) -> Analysis[TableType]:
    """Compare the groups' lines of y on x, in each subgroup of `by`.

    Args:
        data: A pandas, Polars or Arrow table, a dict of columns or a list of records. An iterator
            of tables is read once, in flat memory, which rules out HC covariances and the options
            that need rows.
        y, x: One or more outcomes and covariates. Rows with missing values are dropped and counted.
            Dates and durations are taken in days.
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
    sources = sources_of(data)
    roles = Roles.of(sources.names, y=y, x=x, group=group, by=by, adjust=adjust, weights=weights)
    backend = choose_backend(device, precision)._replace(progress=progress)
    covariance = checks.option("covariance", covariance, COVARIANCES)
    spec = Spec(2, len(roles.x), len(roles.x) > 1, covariance)
    # "observed" becomes each dataset's own range later.
    is_observed = isinstance(within, str) and checks.option("within", within, ["observed"])
    span = (0, 1) if is_observed else cast(Within, within)
    family: dict[str, Any] = {"simultaneous": simultaneous, "n_outcomes": len(roles.y)}
    with precision_of("float64"):
        request = checked_request(spec, alpha=alpha, within=span, **family)
    checks.option("pairs", pairs, ("all", "reference"))
    named = {"linearity": linearity, "tally": tally, "potthoff": potthoff, "bootstrap": bootstrap}
    options = Options(
        request=request._replace(within=None),
        within="observed" if is_observed else _checked_range(request),
        points=None if at is None else checked_points(at, roles.x),
        correction=checks.option("correction", correction, METHODS),
        optional=_asked_for(named | optional),
        scheme=scheme,
        interval=interval,
        seed=checks.count("seed", seed, 0),
        is_x64=jax.enable_x64.value,
    )
    if bootstrap is not None:
        checked_resamples(bootstrap, alpha, 2, "bootstrap")
        checks.option("scheme", scheme, SCHEMES)
        checks.option("interval", interval, INTERVALS)
    if potthoff and (len(roles.x) > 1 or roles.adjust or weights is not None):
        raise ValueError("Potthoff's tests take one covariate, and neither weights nor adjust.")

    needing_rows = [*options.optional, *[f"covariance={covariance!r}"] * spec.is_sandwich]
    if sources.is_stream and needing_rows:
        raise ValueError(
            f"{needing_rows[0]} needs the rows twice, and a stream of tables can be read only "
            'once. Pass one table, or leave it out; covariance="separate" works on a stream.'
        )
    study = read_study(sources, roles, reference, spec, backend)
    n_groups = len(study.groups)
    request = options.request._replace(
        pairs=checked_pairs(pairs if n_groups > 2 else None, n_groups)
    )
    return Analysis(find(study, options._replace(request=request)))


def _checked_range(request: Request) -> tuple[float, float] | None:
    if request.within is None:
        return None
    if any(np.ndim(end) for end in request.within):
        raise ValueError('within must be (low, high), each a number or a date, or "observed".')
    return float(request.within[0]), float(request.within[1])


def _asked_for(keywords: Mapping[str, int | None]) -> dict[str, int]:
    """The optional statistics that are switched on, in the order of their registration."""
    for name in keywords.keys() - OPTIONAL.keys():
        known = [*inspect.signature(analyze).parameters.keys() - {"optional"}, *OPTIONAL]
        raise TypeError(f"analyze: {unknown('option', name, sorted(set(known)))}")
    return {name: value for name in OPTIONAL if (value := keywords.get(name))}
