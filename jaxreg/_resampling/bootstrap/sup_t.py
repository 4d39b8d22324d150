"""The sup-t band: D(x) +- c se(x), with c the 1 - alpha quantile of max |D*(x) - D(x)| / se*(x)."""

from functools import partial
from typing import Unpack

import jax.numpy as jnp
from jax import Array

from jaxreg._core import checks
from jaxreg._core.choices import CurveKind, Scheme
from jaxreg._core.precision import in_type
from jaxreg._core.result import Result
from jaxreg._core.sorting import sort_kept
from jaxreg._core.status import Status, blank, first_status, has_numbers, worst
from jaxreg._core.types import ArrayLike, PyTree
from jaxreg._fitting.design.arguments import ClusterOptions, checked_data, spelled_out
from jaxreg._fitting.design.curves import N_KNOTS, Curve
from jaxreg._fitting.design.rows import rows_of
from jaxreg._fitting.estimates.gap import Gap, for_pairs
from jaxreg._inference.differences import effects_along
from jaxreg._inference.multiplicity.pieces import PiecewiseGap
from jaxreg._inference.multiplicity.sides import OneLimit, Tails
from jaxreg._inference.regions.johnson_neyman import region_with
from jaxreg._inference.regions.results import CurveRegion, Region
from jaxreg._inference.regions.stretches import curve_region
from jaxreg._inference.request import Pairs, Request, Within, checked_request
from jaxreg._inference.standard_scale import StandardScale
from jaxreg._inference.t_tests import Effect
from jaxreg._resampling import draws
from jaxreg._resampling.bootstrap.plan import Plan, Resamples, checked_plan, run
from jaxreg._resampling.rounds import Portion
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.placement import Devices


class BootstrapBand(Result):
    """A simultaneous band whose width comes from the bootstrap.

    Attributes:
        band: The gap at each point of the grid.
        region: Where the band leaves out zero.
        critical: The band's half-width in standard errors.
        n_degenerate: The resamples that could not be fitted, and were left out.
        status: LOST_RESAMPLES if their share is above alpha.
    """

    band: Effect
    region: Region | CurveRegion
    critical: Array
    n_degenerate: Array
    status: Array


class _Empirical:
    """The bootstrap distribution of the largest |t|, as a `Multiplicity`."""

    def __init__(self, largest: Array) -> None:
        kept = jnp.isfinite(largest)
        self.ordered, self.size = sort_kept(largest, kept), kept.sum(dtype=jnp.int32)

    def at(self, x: Array) -> "_Empirical":
        return self

    def along(self, covariate: Array | int) -> "_Empirical":
        return self

    def one_sided(self) -> Tails:
        return OneLimit(self)

    def log_pvalue(self, t: Array, df: Array) -> Array:
        return jnp.log(self.pvalue(t))

    def pvalue(self, t: Array) -> Array:
        """As the exact fraction, which may equal alpha."""
        beyond = self.size - jnp.searchsorted(self.ordered, jnp.abs(t))
        return (1 + beyond).astype(t.dtype) / (1 + self.size)

    def critical(self, alpha: Array, df: Array) -> Array:
        return self.ordered[self.size - draws.n_in_tail(alpha, self.size)]


def _peak_of_a_line(gap: Gap, within: Array) -> Array:
    """It is at an end, or where the sinusoid peaks."""
    axis = StandardScale.of(gap)
    ends = axis.angle(within)
    peak = jnp.clip(jnp.nan_to_num(jnp.arctan(axis.t_slope / axis.t_level)), *ends)
    angles = jnp.append(ends, peak)
    return jnp.abs(axis.t_level * jnp.cos(angles) + axis.t_slope * jnp.sin(angles)).max()


def _largest_t(curve: Curve | None, within: Array, gap: Gap, truth: Gap) -> Array:
    """The largest |t| of gap - truth on a range."""
    level = truth.off_centre((gap.origin - truth.origin) + (gap.centre - truth.centre)).value
    error = gap._replace(level=gap.level - level, slope=gap.slope - truth.slope)
    if curve is None:
        largest = _peak_of_a_line(error, within)
    else:
        values, variance = PiecewiseGap.of(error, curve, within).on_grid()
        largest = jnp.sqrt((values**2 / variance).max())
    return jnp.where(has_numbers(truth.status), blank(gap.status, largest), 0)


@spelled_out()
def bootstrap_band(
    key: Array,
    x: ArrayLike,
    y: ArrayLike,
    group: ArrayLike | None,
    grid: ArrayLike,
    *,
    focal: ArrayLike | None = None,
    n_resamples: int = 9999,
    scheme: Scheme = "wild",
    alpha: float = 0.05,
    within: Within = None,
    pairs: Pairs = None,
    n_groups: int = 2,
    curve: CurveKind = "line",
    knots: ArrayLike = N_KNOTS,
    block_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
    **options: Unpack[ClusterOptions],
) -> BootstrapBand:
    """The sup-t band at `grid`, and its region, for one covariate.

    It holds for every x in `within` and for all the pairs.

    Args:
        key: One JAX random key, such as `jax.random.key(0)`.
        x, y, group, n_groups: As in `fit`.
        grid: The values of x, (..., points).
        n_resamples: How many resamples to draw.
        scheme, block_size, devices, progress: As in `bootstrap`.
        alpha: One less the confidence level.
        within: (low, high), the range over which the band holds. The default is the grid's.
        pairs: As in `difference`.
        curve, knots, focal: As in `bootstrap`. With `focal`, pass None for `group`.
        options: As in `fit`.

    >>> import jax, jaxreg
    >>> data = jaxreg.datasets.arrays("whiteside")
    >>> result = jaxreg.bootstrap_band(jax.random.key(0), *data, [0, 4, 8], n_resamples=999)
    >>> print(result.band.high < 0)
    [ True  True  True]
    """
    data = checked_data(
        x, y, group, options, n_groups=n_groups, curve=curve, knots=knots, focal=focal
    )
    request = checked_request(data.spec, alpha=alpha, pairs=pairs, within=within, grid=grid)
    n_resamples = draws.checked_resamples(n_resamples, request.alpha, 1)
    plan = checked_plan(data, scheme, n_resamples, block_size, devices)
    others = in_type(request, data.dtype).operands(data.spec)
    return run(plan, partial(bind, _BandTask), checks.key(key), data, others, progress)


class _BandTask:
    """The `Task` of one dataset's band."""

    def __init__(
        self,
        plan: Plan,
        key: Array,
        shared: Array | None,
        anchors: Array | None,
        request: Request,
        points: Array,
        low: Array | None,
        high: Array | None,
        *arrays: PyTree,
    ) -> None:
        self._resamples = Resamples(plan, rows_of(plan.spec, None, *arrays), key, shared, anchors)
        if low is None:
            low, high = jnp.nanmin(points), jnp.nanmax(points)
        self._model = self._resamples.model(self._resamples.state)
        self._n_resamples = plan.n_resamples
        self._request = request.completed(self._model, points, low, high)
        self._truth = self._model.gaps(self._request.pairs)

    def measure(self, portion: Portion) -> Array:
        resampled, request = self._resamples.of_scheme(), self._request

        def largest(resample: Array) -> Array:
            gaps = self._resamples.model(resampled(resample)).gaps(request.pairs)
            return for_pairs(
                partial(_largest_t, self._model.curve, request.within), gaps, self._truth
            ).max()

        return self._resamples.each(largest, portion)

    def conclude(self, largest: Array) -> BootstrapBand:
        model = self._model
        request = self._request
        multiplicity = _Empirical(largest[: self._n_resamples])
        lost = self._n_resamples - multiplicity.size
        scarce = first_status(
            (multiplicity.size < draws.fewest_resamples(request.alpha, 1), Status.TOO_FEW_ROWS),
            (draws.too_many_lost(lost, self._n_resamples, request.alpha), Status.LOST_RESAMPLES),
        )
        critical = multiplicity.critical(request.alpha, model.lines.df_rule.df)

        def for_pair(gap: Gap) -> tuple[Effect, Region | CurveRegion]:
            gap = gap._replace(status=worst(gap.status, scarce))
            band = effects_along(model, request, gap, multiplicity)
            band = band._replace(pvalue=blank(band.status, multiplicity.pvalue(band.statistic)))
            if model.curve is not None:
                return band, curve_region(gap, model.curve, critical, request.within)
            return band, region_with(gap, critical, request.within)

        status = worst(model.status, scarce)
        band, region = for_pairs(for_pair, self._truth)
        return BootstrapBand(band, region, blank(status, critical), lost, status)
