"""`analyze`: from a labelled table to tables, a report and a plot."""

import dataclasses
import datetime
import inspect
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import cast

import numpy as np
from jax.typing import ArrayLike

from jaxreg._across.multiplicity import METHODS
from jaxreg._across.shrinkage import for_shrinking
from jaxreg._analysis.result import Analysis, TableType
from jaxreg._core import checks
from jaxreg._core.checks import unknown
from jaxreg._core.dates import kinds_in, refuse_other_times
from jaxreg._core.precision import precision as precision_of
from jaxreg._core.text import label_text, listed, option
from jaxreg._core.types import Label
from jaxreg._fitting.design.factors import checked_covariance
from jaxreg._fitting.design.family import with_family
from jaxreg._fitting.design.focal_product import focal_spec
from jaxreg._fitting.design.knots import N_KNOTS, CurveChoice, checked_curve
from jaxreg._fitting.design.random import with_random
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.gap import Codes
from jaxreg._inference.request import Request, Within, checked_pairs, checked_request
from jaxreg._resampling.bootstrap.intervals import INTERVALS
from jaxreg._resampling.bootstrap.plan import checked_scheme
from jaxreg._resampling.draws import checked_resamples
from jaxreg._runtime import interrupts
from jaxreg._runtime.devices import DeviceLike, choose_backend
from jaxreg._study.findings import find
from jaxreg._study.naming.focal import FocalNaming
from jaxreg._study.naming.groups import Naming
from jaxreg._study.naming.parallel import ParallelNaming
from jaxreg._study.optional import OPTIONAL
from jaxreg._study.options import Options, Points, checked_points
from jaxreg._study.pushdown.reading import read_lazily
from jaxreg._study.reading import read_study
from jaxreg._study.study import Study
from jaxreg._tables.frames import require_columns
from jaxreg._tables.roles import Names, Roles, Splits
from jaxreg._tables.sources import Sources, sources_of

Place = float | datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
Knots = int | Sequence[Place] | ArrayLike


@interrupts.kept()
def analyze(
    data: TableType | Iterator[TableType],
    *,
    y: Names,
    x: Names,
    group: Names | None = None,
    focal: Label = None,
    by: Names | None = None,
    by_each: Splits = None,
    x_per_outcome: bool = False,
    reference: Label = None,
    alpha: float = 0.05,
    weights: Label = None,
    adjust: Names | None = None,
    absorb: Names | None = None,
    family: str = "gaussian",
    link: str | None = None,
    trials: Label = None,
    exposure: Label = None,
    event: Label = None,
    curve: str = "line",
    knots: Knots = N_KNOTS,
    parallel: bool = False,
    covariance: str = "robust",
    cluster: Label = None,
    random: str | None = None,
    shrink_variances: bool = False,
    pairs: str = "all",
    at: Points | None = None,
    simultaneous: bool | str = True,
    within: tuple[Place, Place] | str | None = None,
    correction: str = "holm",
    linearity: bool = False,
    tally: bool = False,
    potthoff: bool = False,
    potency: bool = False,
    bootstrap: int | None = None,
    scheme: str = "pairs",
    interval: str = "studentized",
    seed: int = 0,
    device: DeviceLike = None,
    precision: str | None = None,
    progress: bool | None = None,
    **optional: int,
) -> Analysis[TableType]:
    """Compare the groups' lines of y on x, in each subgroup of `by`.

    Args:
        data: A pandas, Polars or Arrow table, a dict of columns or a list of records; or an
            AnnData, whose columns are those of `obs` and its `var_names`. An iterator of tables is
            read once, in flat memory. It needs the covariance "separate" or "pooled", and rules out
            clusters, `absorb`, curves, `focal`, yes/no outcomes, counts and the options that need
            rows. A lazy Polars, DuckDB,
            Dask or Spark table is collected if it is small, and otherwise summed by its own engine.
            What needs every row then reads the columns that it uses, and the report says so.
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
        event: For a yes/no outcome, the label that counts as 1. The default is the later of the
            two, in the order that `reference` describes.
        curve, knots: As in `fit_curve`, to compare curves in one x. Each subgroup has its own
            knots, unless you give their values.
        parallel: Whether the report and the plot lead with the classic ANCOVA: its table, the
            adjusted means and their comparisons. No number in the tables changes.
        cluster: The column that says which rows may be correlated, such as a school's pupils.
            Every test and interval then allows for that. A row without a label is dropped.
        random: "intercept" or "slope", for a mixed model of those clusters, as in `fit`.
        shrink_variances: Moderate each outcome's error variance by the other outcomes of its
            subgroup, as the function of that name does.
        pairs: "all", or "reference" for each group against the reference. With three or more
            groups, the `_family_` columns hold over them by Tukey's or Dunnett's method.
        at: Points at which to estimate the differences, or a dict of each covariate's values.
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
        optional: Switches for any further optional statistics that are registered.

    >>> import jaxreg
    >>> data = jaxreg.datasets.hsb82()
    >>> analysis = jaxreg.analyze(data, y="math", x="ses", group="sex", by="school")
    >>> print(analysis.table["contrast"][0], (analysis.table["status"] == "ok").sum())
    Male - Female 122
    """
    sources = sources_of(data)
    controls = {"adjust": adjust, "absorb": absorb, "weights": weights, "cluster": cluster}
    controls |= {"trials": trials, "exposure": exposure}
    controls |= {"group": group, "focal": focal, "by": by}
    roles = Roles.of(sources.names, bool(x_per_outcome), by_each, y=y, x=x, **controls)
    if roles.own_x and isinstance(at, Mapping):
        raise ValueError(
            "Under x_per_outcome, at takes one list of points for all the outcomes. For points of "
            "each one's own, pass its row of Analysis.fit to difference."
        )
    backend = choose_backend(device, precision)._replace(progress=progress)
    spec, choice = _checked_model(roles, covariance, random, curve, knots)
    given = {"trials": trials, "exposure": exposure, "weights": weights}
    is_given = {name: column is not None for name, column in given.items()}
    spec = with_family(spec, family, link, **is_given, absorb=bool(roles.absorb))
    spec = with_random(spec, random, len(roles.x), absorb=bool(roles.absorb))
    spec = spec._replace(keeps_terms=bool(parallel))
    if event is not None and (family != "binomial" or trials is not None):
        raise ValueError(
            f"{option('event')} names a label of a yes/no outcome, so it needs "
            f"{option('family', 'binomial')} and no {option('trials')}."
        )
    # "observed" becomes each dataset's own range later.
    is_observed = isinstance(within, str) and checks.option("within", within, ["observed"])
    span = (0, 1) if is_observed else cast(Within, within)
    any_time = spec._replace(times=frozenset(kinds_in(within)))  # x has not been read yet.
    with precision_of("float64"):
        request = checked_request(
            any_time, alpha=alpha, within=span, simultaneous=simultaneous, n_outcomes=len(roles.y)
        )
    checks.option("pairs", pairs, ("all", "reference"))
    named = {"linearity": linearity, "tally": tally, "potthoff": potthoff, "bootstrap": bootstrap}
    named["potency"] = potency
    options = Options(
        request=request._replace(within=None),
        within="observed" if is_observed else _checked_range(request),
        points=None if at is None else checked_points(at, roles.x),
        correction=checks.option("correction", correction, METHODS),
        optional=_asked_for(named | optional),
        scheme=scheme,
        interval=interval,
        seed=checks.count("seed", seed, 0),
        is_parallel=bool(parallel),
    )
    if bootstrap is not None:
        checked_resamples(bootstrap, alpha, 2, "bootstrap")
        checked_scheme(scheme, spec, spec.is_clustered)
        checks.option("interval", interval, INTERVALS)
    if shrink_variances:
        spec = _checked_shrinking(spec, roles)
    if simultaneous == "dunnett":
        _check_dunnett(roles, pairs)
    if spec.is_focal:
        _check_focal(
            potthoff=potthoff,
            linearity=linearity,
            parallel=parallel,
            reference=reference is not None,
        )
    if potthoff:
        _check_potthoff(spec, roles)
    if potency:
        spec._replace(absorbs=bool(roles.absorb)).require("relative_potency")
    if sources.is_stream:
        _check_stream(spec, roles, options)
    if roles.splits and correction == "bh":
        raise ValueError(
            f"The subgroups of {option('by_each')} overlap, and {option('correction', 'bh')} is "
            f"not known to hold then. Use {option('correction', 'by')}, which controls the false "
            "discovery rate under any dependence."
        )

    check_roles = partial(_refuse_resampling, options)

    def in_memory(sources: Sources) -> Study:
        return read_study(sources, roles, reference, spec, backend, check_roles, choice, event)

    if sources.only is None or sources.only.lazy is None:
        study = in_memory(sources)
    else:
        require_columns(sources.only, roles.columns)
        study = read_lazily(sources.only.lazy, roles, reference, spec, backend, options, in_memory)
    study = dataclasses.replace(study, left_out=sources.only and sources.only.left_out)
    _refuse_other_times(study, at, within, knots)
    study = study.shrunk() if shrink_variances else study
    if not roles.own_x:  # Otherwise each outcome's part finds its own.
        options = options.with_usual_points(study)
    options = _with_pairs(options, study, pairs)
    naming = FocalNaming if spec.is_focal else ParallelNaming if parallel else Naming
    return Analysis(find(study, options, naming(study, options.pairs)))


def _with_pairs(options: Options, study: Study, pairs: str) -> Options:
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


def _checked_model(
    roles: Roles, covariance: str, random: str | None, curve: str, knots: Knots
) -> tuple[Spec, CurveChoice | None]:
    """Its numbers of groups and controls are known only once the table is read."""
    covariance = checked_covariance(covariance, roles.cluster is not None, random is not None)
    spec = Spec(2, len(roles.x), len(roles.x) > 1, covariance)
    spec = spec if roles.focal is None else focal_spec(spec)
    if not (choice := checked_curve(curve, cast(ArrayLike, knots), spec)):
        return spec, None
    if choice.values is not None and choice.values.ndim > 1:
        raise ValueError(f"knots must be one list of values, got {knots!r}.")
    return choice.spec(spec), choice


def _checked_shrinking(spec: Spec, roles: Roles) -> Spec:
    spec = for_shrinking(spec)
    if len(roles.y) < 2:
        raise ValueError(f"{option('shrink_variances')} borrows from other outcomes. Name several.")
    return spec


def _check_dunnett(roles: Roles, pairs: str) -> None:
    dunnett = option("simultaneous", "dunnett")
    if pairs == "all":
        raise ValueError(
            f'{dunnett} needs {option("pairs", "reference")}. For all pairs, use "tukey".'
        )
    if roles.crossed:
        raise ValueError(
            f"{dunnett} needs one reference, and crossed factors have one in each level. Use "
            f"{option('simultaneous', 'pairs')}."
        )


def _check_focal(**is_asked: bool) -> None:
    for name in filter(is_asked.get, is_asked):
        raise ValueError(
            f"{option(name)} needs groups, and {option('focal')} has none. Leave it out."
        )


def _check_potthoff(spec: Spec, roles: Roles) -> None:
    spec.require_least_squares(
        option("potthoff"), "Leave it out: the default errors allow for unequal variances."
    )
    if len(roles.x) > 1 or roles.adjust or roles.absorb or roles.weights is not None:
        raise ValueError("Potthoff's tests take one covariate, and no weights, adjust or absorb.")
    if spec.is_curve:
        raise ValueError(
            f"Potthoff's tests are for straight lines, not {option('curve', spec.curve)}."
        )
    if spec.is_clustered:
        raise ValueError("Potthoff's tests need independent rows, so they cannot honour cluster.")


def _check_stream(spec: Spec, roles: Roles, options: Options) -> None:
    needs_rows = {name: name != "potency" for name in options.optional} | {
        option("family", spec.family): not spec.traits.is_linear,
        "cluster": spec.is_clustered,
        "absorb": bool(roles.absorb),
        "curve": spec.is_curve,
        "focal": spec.is_focal,
    }
    for name in filter(needs_rows.get, needs_rows):
        raise ValueError(
            f"{name} needs the rows twice, and a stream of tables can be read only once. Pass one "
            "table, or leave it out."
        )
    if spec.is_sandwich:
        raise ValueError(
            f"{option('covariance', spec.covariance)} needs each row's residual, and a stream of "
            f"tables can be read only once. Name {option('covariance', 'separate')}, for a "
            f"variance in each group, or {option('covariance', 'pooled')}; or pass one table."
        )


def _refuse_resampling(options: Options, roles: Roles) -> None:
    if roles.absorb and "bootstrap" in options.optional:
        raise ValueError(
            f"The bootstrap cannot absorb {listed(roles.absorb)}. Leave it out, and use "
            "the intervals that the report has, which allow for unequal variances. A factor "
            f"of up to 200 levels can be in {option('adjust')} instead."
        )


def _refuse_other_times(study: Study, at: Points | None, within: object, knots: object) -> None:
    for i, name in enumerate(study.roles.x_columns):
        own: object = at.get(name) if isinstance(at, Mapping) else at
        if at is not None and not isinstance(at, Mapping) and len(study.roles.x) > 1:
            # As objects, NumPy's finest times would be numbers.
            is_typed = isinstance(at, np.ndarray)
            own = np.asarray(at, None if is_typed else object)[..., i]
        kinds = [study.times[name]] if name in study.times else []
        for keyword, value in (("at", own), ("within", within), ("knots", knots)):
            refuse_other_times(option(keyword), value, kinds, label_text(name))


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
