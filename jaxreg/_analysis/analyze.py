"""`analyze`: from a labelled table to tables, a report and a plot."""

import dataclasses
import datetime
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from typing_extensions import TypeAliasType

from jaxreg._analysis.call import Call
from jaxreg._analysis.result import Analysis, TableType
from jaxreg._core.choices import (
    Alternative,
    Correction,
    Covariance,
    CurveKind,
    Family,
    Interval,
    Link,
    Precision,
    Random,
    Scheme,
    Simultaneous,
    WhichPairs,
)
from jaxreg._core.dates import refuse_other_times
from jaxreg._core.text import label_text, option
from jaxreg._core.types import ArrayLike, Label
from jaxreg._fitting.design.curves import N_KNOTS
from jaxreg._fitting.estimates.gap import Codes
from jaxreg._inference.request import checked_pairs
from jaxreg._runtime import notices
from jaxreg._runtime.devices import Backend, DeviceLike, choose_backend
from jaxreg._study.combined import Combined
from jaxreg._study.findings import find
from jaxreg._study.options import Options, Points
from jaxreg._study.pushdown.reading import read_lazily
from jaxreg._study.reading import Plan, read_stream, read_table
from jaxreg._study.study import Study, shrunk
from jaxreg._tables.frames import require_columns
from jaxreg._tables.roles import Names, Roles, Splits
from jaxreg._tables.sources import Sources, sources_of

Place = TypeAliasType(
    "Place", float | datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
)
Knots = TypeAliasType("Knots", int | Sequence[Place] | ArrayLike)


@notices.keeping_interrupts()
def analyze(
    data: TableType | Iterator[TableType],
    formula: str | None = None,
    *,
    y: Names | None = None,
    x: Names | None = None,
    group: Names | None = None,
    focal: Label = None,
    by: Names | None = None,
    by_each: Splits = None,
    x_per_outcome: bool = False,
    layer: str | None = None,
    reference: Label = None,
    alpha: float = 0.05,
    weights: Label = None,
    adjust: Names | None = None,
    absorb: Names | None = None,
    family: Family = "gaussian",
    link: Link | None = None,
    trials: Label = None,
    exposure: Label = None,
    observed: Label = None,
    event: Label = None,
    curve: CurveKind = "line",
    knots: Knots = N_KNOTS,
    parallel: bool = False,
    covariance: Covariance = "robust",
    cluster: Label = None,
    random: Random | None = None,
    shrink_variances: bool = False,
    pairs: WhichPairs = "all",
    alternative: Alternative = "two-sided",
    margin: Mapping[str, float | tuple[float, float]] | None = None,
    contrast: Mapping[Any, float] | None = None,
    at: Points | None = None,
    simultaneous: Simultaneous = True,
    within: tuple[Place, Place] | Literal["observed"] | None = None,
    correction: Correction = "holm",
    linearity: bool = False,
    tally: bool = False,
    potthoff: bool = False,
    potency: bool = False,
    bootstrap: int | None = None,
    scheme: Scheme = "pairs",
    interval: Interval = "studentized",
    seed: int = 0,
    device: DeviceLike = None,
    precision: Precision | None = None,
    progress: bool | None = None,
) -> Analysis[TableType]:
    """Compare the groups' lines of y on x, in each subgroup of `by`.

    Args:
        data: A pandas, Polars or Arrow table, a dict of columns or a list of records; or an
            AnnData, whose columns are those of `obs` and its `var_names`. An iterator of tables is
            read once, in flat memory. It needs the covariance "separate" or "pooled", and rules out
            clusters, `absorb`, curves, `focal`, yes/no outcomes, counts, survival times and the
            options that need rows. A lazy Polars, DuckDB, Dask or Spark table is collected if it is
            small, and otherwise summed by its own engine.
            What needs every row then reads the columns that it uses, and the report says so.
        formula: In place of `y`, `x`, `group`, `focal` and `adjust`: such as "y ~ x * group + age",
            or "y ~ x + group" for `parallel`. With two factors they are crossed, and of two numbers
            the second is `focal`. Terms may be transformed, as in `np.log(x)` or `C(dose)`, and
            controls may be products. If it is ambiguous, `x`, `group` or `focal` settles it. The
            text is run as Python code. A lazy table is read whole for a transformation.
        y, x: One or more outcomes and covariates. Rows with missing values are dropped and counted.
            Dates and durations are taken in days.
        group: The column of group labels. Two or three are crossed factors, with a line in each
            cell: `terms` tests them, and the pairs are the last one's levels within the others'.
        focal: In place of `group`, a column of numbers whose effect may change with x, as in
            `fit_focal`. Every difference is then per unit of it.
        by: Columns whose combinations are analysed apart. A missing label is a subgroup too.
        by_each: In place of `by`, several ways to split the table, such as ["sex", "site", ["sex",
            "age"]]. The whole table is analysed too, and each split is tested for interaction.
        x_per_outcome: Whether `x` has one column for each outcome, such as its own baseline.
        layer: Of an AnnData, to take the outcomes from in place of `X`.
        reference: The group that is subtracted. The default is a categorical's first level, or
            else the first label in sorted order. For crossed factors it is a level of one, or a
            list.
        alpha: The significance level, and one less the confidence level.
        weights, covariance: As in `fit`.
        adjust: Controls with one slope for all groups. Text and categorical columns are factors.
            In one table, a factor that would bring them past 200 levels is absorbed.
        absorb: Columns of any type that are factors with an effect for each level, such as subjects
            or firms, as in `fit`. A row without a label is dropped.
        family, link: As in `fit`. The effects are then on the link's scale, and the tables and the
            report give them as ratios too. An impossible value of y is an error that names its row.
        trials, exposure: The columns of those, as in `fit`. A row with neither events nor any of
            these is dropped.
        observed: For `family="cox"`, the column that says whether y is the time of an event.
        event: For a yes/no outcome or `observed`, the label that counts as 1. The default is the
            later of the two, in the order that `reference` describes.
        curve, knots: As in `fit_curve`, to compare curves in one x. Each subgroup has its own
            knots, unless you give their values.
        parallel: Whether the report and the plot are of the classic ANCOVA: its common slope, its
            table and the adjusted means. No number in the tables changes.
        cluster: The column that says which rows may be correlated, such as a school's pupils.
            Every test and interval then allows for that. A row without a label is dropped.
        random: "intercept" or "slope", for a mixed model of those clusters, as in `fit`.
        shrink_variances: Moderate each outcome's error variance by the other outcomes of its
            subgroup, as the function of that name does.
        pairs: "all", or "reference" for each group against the reference. With three or more
            groups, the `_family_` columns hold over them by Tukey's or Dunnett's method.
        alternative: "less" or "greater", to test one-sidedly that each group's gap and slope are
            below or above the reference's, as in `difference`. F tests, regions, plotted bands and
            the statistics that other options add stay two-sided.
        margin: For some effects, the margin of their test of `equivalence`, such as
            {"slope_difference": 0.1} to show that lines are parallel. The others are "ancova",
            "safer_ancova", "average_distance", "response_distance", and "difference" at one point.
        contrast: A weight for some groups' labels, such as {"none": -1, "low": 0.5, "high": 0.5}.
            That planned contrast is taken of the slopes and of the heights at the mean x, or with
            `parallel` of the adjusted means.
        at: Points at which to estimate the differences, or a dict of each covariate's values. The
            report then answers with the gap there, and a digest with that at the first point.
            With `focal`, the default is the 16th, 50th and 84th percentiles of x, or both of
            its values if it has only two. Under `x_per_outcome` there is no default.
        simultaneous: The family of the simultaneous results, as in `difference`. With several
            outcomes it holds over all of them too.
        within: (low, high) or "observed": make the simultaneous results exact over that range.
        correction: The `adjust_pvalues` method for the columns that end in `_pvalue_adjusted`.
            Under `by_each` it cannot be "bh", which may fail where subgroups overlap.
        linearity, tally, potthoff: Add those statistics. They need the rows.
        potency: Add `relative_potency`, and for a binomial outcome each group's ED50.
        bootstrap: A number of resamples, to add intervals by `scheme` and `interval`.
        scheme, interval: As in the function `bootstrap`.
        seed: For the bootstrap, for Potthoff's Q where it is sampled, and for the sample of a
            large lazy table's rows that its checks and plots read.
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
    arguments = {name: value for name, value in locals().items() if name not in ("data", "device")}
    sources = sources_of(data, layer)
    if formula is not None:
        from jaxreg._tables.formulas.keywords import as_keywords  # formulaic is slow to import.

        sources, from_formula = as_keywords(formula, sources, arguments)
        arguments |= from_formula
    call = Call.of(arguments, sources.names, sources.is_stream)
    plan = call.plan()
    backend = choose_backend(device, precision)._replace(progress=progress)
    studies = _read(sources, plan, backend)
    first = studies[0]
    if first.roles.adjust != plan.roles.adjust:  # A large factor has been absorbed.
        plan = call.changed(adjust=list(first.roles.adjust), absorb=list(first.roles.absorb)).plan()
    _refuse_other_times(first, plan.roles, at, within, knots)
    if shrink_variances:
        n_x = len(plan.roles.for_each_x())
        each_split = (studies[start : start + n_x] for start in range(0, len(studies), n_x))
        studies = [study for own in each_split for study in shrunk(own)]
    options = plan.options if plan.roles.own_x else plan.options.with_usual_points(first)
    options = _with_pairs(options, first, pairs)
    roles = plan.roles._replace(absorb=first.roles.absorb)
    return Analysis(Combined.of(roles, [find(study, options) for study in studies]))


def _read(sources: Sources, plan: Plan, backend: Backend) -> list[Study]:
    if sources.only is None:
        return read_stream(sources.tables, plan, backend)
    if sources.only.lazy is None:
        studies = read_table(sources.only, plan, backend)
    else:
        require_columns(sources.only, plan.roles.columns)
        studies = read_lazily(sources.only.lazy, plan, backend)
    return [dataclasses.replace(study, left_out=sources.only.left_out) for study in studies]


def _with_pairs(options: Options, study: Study, pairs: WhichPairs) -> Options:
    request, n_groups = options.request, len(study.groups)
    codes: Codes
    if study.spec.is_focal:
        return options._replace(pairs=np.array([(0, 0)]))
    if study.crossing is not None:
        codes, method = study.crossing.pairs(pairs == "reference"), "Bonferroni"
        if request.over_pairs and not request.method:
            request = request._replace(method="bonferroni")
    elif n_groups > 2:
        codes = checked_pairs(pairs, n_groups)
        method = "Tukey" if pairs == "all" else "Dunnett"
    else:
        return options
    request = request._replace(pairs=codes)
    return options._replace(
        request=request,
        pairs=np.array(codes),
        pair_method=method,
        is_against_reference=pairs == "reference",
    )


def _refuse_other_times(
    study: Study, roles: Roles, at: Points | None, within: object, knots: object
) -> None:
    for i, name in enumerate(roles.x_columns):
        own: object = at.get(name) if isinstance(at, Mapping) else at
        if at is not None and not isinstance(at, Mapping) and len(study.roles.x) > 1:
            # As objects, NumPy's finest times would be numbers.
            is_typed = isinstance(at, np.ndarray)
            own = np.asarray(at, None if is_typed else object)[..., i]
        kinds = [study.times[name]] if name in study.times else []
        for keyword, value in (("at", own), ("within", within), ("knots", knots)):
            refuse_other_times(option(keyword), value, kinds, label_text(name))
