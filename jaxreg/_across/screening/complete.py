"""Pairs of variables that have a value in every row.

The groups' levels and the controls are taken out of each variable once, by one projection, and what
is left is scaled to length 1. A pair's sums of squares then follow from one product for each group,
and a tile of pairs from two matrix products. With one error variance, all such pairs have the same
degrees of freedom.

Welch's test needs each group's own residual sum of squares.
Given the groups' levels and the controls, x adds one or two orthonormal columns to the model. A
group's residual sum follows from y's products with those, in all and in that group. The estimates
under test are orthonormal combinations of y too, so each group has a share in their variance.
"""

from statistics import NormalDist
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._across.screening.design import NO_TEST, PairTest, SortedDesign
from jaxreg._core.algebra import divide, dot, invert, matmul, matvec, some, total, vecmat
from jaxreg._core.status import Status, first_status, has_numbers
from jaxreg._fitting.design.spec import Variant
from jaxreg._fitting.estimates.wald import FRatio, classical_ratio, welch_ratio
from jaxreg._fitting.least_squares.solver import ResidualSquares, explained_in_groups
from jaxreg._fitting.linear.design import Design
from jaxreg._fitting.linear.factorisation import factorise
from jaxreg._fitting.moments.group_lines import GroupLines, groups_of
from jaxreg._fitting.moments.grouping import by_row, centred
from jaxreg._fitting.moments.moments import Moments, means_about, tolerances_of
from jaxreg._fitting.moments.passes import moments_of
from jaxreg._fitting.moments.tolerances import Tolerances
from jaxreg.distributions._quantiles import f_quantile
from jaxreg.distributions._tails import log_f_upper, squared_normal_score


class InGroups(NamedTuple):
    """Of one x. The smaller group is solved, and the other gets what is left."""

    columns: Array | None
    """In the smaller group's rows, (m, rows). None without controls: they are multiples of x."""
    gram: Array
    """Their cross-products there, (m, m)."""
    shares: Array
    """The smaller group's in the q estimates' covariance, which is the identity, (q, q)."""
    df: Array
    """Of the smaller group, and of the other."""

    @staticmethod
    def of(
        columns: Array, tested: Array, span: slice, left: Array, has_controls: bool
    ) -> "InGroups":
        """`left` are the df that the levels and controls leave the smaller group and the other."""
        own = columns[:, span]
        leverage = (own**2).sum()
        df = left - jnp.stack([leverage, len(columns) - leverage])
        shares = matmul(tested[:, span], tested[:, span].T)
        return InGroups(own if has_controls else None, matmul(own, own.T), shares, df)

    def residual(
        self, y: Array, squares: Array, slopes: list[Array], products: list[Array]
    ) -> Array:
        """The smaller group's sum of squares. `products` serve if there are no `columns`."""
        if self.columns is not None:
            products = [jnp.matmul(c, y, precision=lax.Precision.HIGHEST) for c in self.columns]
        in_smaller = jnp.stack(products)[None]
        return squares - explained_in_groups(jnp.stack(slopes), in_smaller, self.gram[None])[0]

    def ratio(self, roots: list[Array], sse: Array) -> tuple[FRatio, Array]:
        """From both groups' sums of squares: F, and the first estimate's variance."""
        shares = jnp.stack([self.shares, jnp.eye(len(roots), dtype=sse.dtype) - self.shares])
        terms = sse[:, None, None] * (divide(1.0, self.df)[:, None, None] * shares)
        return welch_ratio(jnp.stack(roots), terms, self.df, len(roots)), total(terms[:, 0, 0])


class ControlSpace(NamedTuple):
    """Onto what the groups' levels leave of the controls."""

    columns: Array
    """They are orthonormal, or 0 for a control that repeats others, (rows, c)."""
    gap: Array
    """Each one's difference between the groups' means."""
    tolerances: Tolerances
    df: Array
    """What the groups and the controls leave."""
    knows_gap: Array
    """False if the controls tell the groups apart."""
    status: Array

    @staticmethod
    def of(design: SortedDesign) -> "ControlSpace":
        """From the parallel lines on a covariate of zeros, which takes nothing away."""
        spec, rows = design.spec.ordinary, design.rows(jnp.zeros(design.group.shape, design.dtype))
        columns = Design.of(spec, rows)
        factorisation = factorise(Variant(spec, 0), columns.sums())
        inverse, (ones, common) = factorisation.inverse, jnp.split(columns.matrix.values, [1], 1)
        common -= ones * by_row(inverse.through[..., 0], columns.matrix.group)
        root, on_levels = jnp.sqrt(inverse.common.scale), factorisation.loading.level
        tolerances = factorisation.tolerances.each(
            lambda tolerance: (root * inverse.common.rounding(inverse.inherited(tolerance)))[1:]
        )
        aliasing = factorisation.aliasing
        return ControlSpace(
            (root * matmul(common, inverse.common.rows.T))[:, 1:],
            (root * inverse.common.orthogonal(on_levels[0] - on_levels[1]))[1:],
            tolerances,
            factorisation.df,
            jnp.array(True) if aliasing is None else aliasing.of_gap(0, 1).line,
            first_status(
                (factorisation.status == Status.NON_FINITE.value, Status.NON_FINITE),
                (some(tolerances.low_precision > 1), Status.LOW_PRECISION),
            ),
        )


class Unit(NamedTuple):
    """A variable in units of the root of its sum of squares, given the groups and controls."""

    values: tuple[Array, Array]
    """In each group's rows. For y, its residuals; for x, its deviations from the group's mean."""
    length: Array
    gap: Array
    """Its adjusted difference between the groups, over the root of that one's unit variance."""
    tolerance: Array
    """The length that rounding could give a residual; infinite if the variable is unusable."""
    low_precision: Array
    """The length under which a residual has lost most of its digits."""
    slope_weights: Array | None = None
    """For x: they turn the groups' products into the root of the slopes' extra sum of squares."""
    slope_length: Array | None = None
    """For x: one over the root of the slope difference's unit variance."""
    is_irregular: Array | None = None
    """For x: whether it is a combination of the controls, so that its tests have other df."""
    in_groups: InGroups | None = None
    """For x, under Welch's test."""
    in_smaller: Array | None = None
    """For y, under Welch's test: the smaller group's share of its squares."""


class _Centred(NamedTuple):
    """A variable less its groups' means."""

    values: Array
    moments: Moments
    groups: GroupLines

    @staticmethod
    def of(design: SortedDesign, variable: Array, n_free: int) -> "_Centred":
        moments = moments_of(design.spec, design.rows(variable := design.arranged(variable)))
        values = centred(variable[:, None], moments, design.group, design.group >= 0)[:, 0]
        return _Centred(values, moments, groups_of(moments, n_free))

    def left(self, projection: ControlSpace, along: Array) -> ResidualSquares:
        tolerances = self.groups.in_all(tolerances_of(self.moments)).each(
            lambda tolerance: tolerance[0]
        )
        squares = ResidualSquares(total(self.moments.cross[:, 0, 0]), tolerances)
        return squares.less(dot(along, along), along, projection.tolerances)

    def unit(
        self, design: SortedDesign, projection: ControlSpace, values: Array, along: Array
    ) -> Unit:
        """`along` are its coordinates on the projection's columns."""
        left, means = self.left(projection, along), means_about(self.moments, self.moments.mean[0])
        gap = (means[1, 0] - means[0, 0] - dot(along, projection.gap)) / _gap_stderr(
            design, projection
        )
        is_usable = self.groups.usable.all() & (left.value > 0) & jnp.isfinite(self.values).all()
        length = jnp.sqrt(jnp.where(is_usable, left.value, 1))
        first, second = (jnp.where(is_usable, values[span] / length, 0) for span in design.spans)
        tolerance, low_precision = left.tolerances.each(lambda tolerance: tolerance / length)
        return Unit(
            (first, second),
            length,
            gap / length,
            jnp.where(is_usable, tolerance, jnp.inf),
            low_precision,
        )


def _gap_stderr(design: SortedDesign, projection: ControlSpace) -> Array:
    """Of the groups' adjusted difference, if the error variance were 1."""
    counts = jnp.stack([(design.group == code).sum(dtype=design.dtype) for code in range(2)])
    return jnp.sqrt(total(divide(1.0, counts)) + dot(projection.gap, projection.gap))


def as_outcome(design: SortedDesign, projection: ControlSpace, y: Array) -> Unit:
    outcome = _Centred.of(design, y, 0)
    along = vecmat(outcome.values, projection.columns) if design.spec.n_controls else projection.gap
    residuals = outcome.values - matvec(projection.columns, along)
    unit = outcome.unit(design, projection, residuals, along)
    if not design.is_separate:
        return unit
    return unit._replace(in_smaller=(unit.values[_smaller(unit)] ** 2).sum())


def _smaller(unit: Unit) -> int:
    return int(unit.values[1].shape[-1] < unit.values[0].shape[-1])


def _in_groups(test: str, design: SortedDesign, projection: ControlSpace, x: Unit) -> InGroups:
    columns, controls = [jnp.concatenate(x.values)], projection.columns
    if x.slope_weights is not None:
        columns.append(jnp.concatenate([w * part for w, part in zip(x.slope_weights, x.values)]))
    model, is_member = jnp.stack(columns), design.group == jnp.arange(2)[:, None]
    counts = is_member.sum(1, dtype=design.dtype)
    on_gap = vecmat(
        divide(jnp.array([-1, 1], design.dtype), counts), is_member.astype(design.dtype)
    )
    if has_controls := design.spec.n_controls > 0:
        model -= matmul(matmul(model, controls), controls.T)
        on_gap -= matvec(controls, projection.gap)
    on_gap = (on_gap / _gap_stderr(design, projection) - x.gap * model[0]) * lax.rsqrt(1 + x.gap**2)
    tested = model[1:] if test == "equal_slopes" else jnp.stack([*model[1:], on_gap])
    left = counts - 1 - jnp.stack([(controls[span] ** 2).sum() for span in design.spans])
    order = np.array([smaller := _smaller(x), 1 - smaller])
    return InGroups.of(model, tested, design.spans[smaller], left[order], has_controls)


def as_covariate(test: str, design: SortedDesign, projection: ControlSpace, x: Array) -> Unit:
    covariate = _Centred.of(design, x, 0 if test == "ancova" else 1)
    first, second = (
        vecmat(covariate.values[span], projection.columns[span])
        if design.spec.n_controls
        else projection.gap
        for span in design.spans
    )
    unit = covariate.unit(design, projection, covariate.values, along := first + second)
    left, squares = covariate.left(projection, along), covariate.moments.cross[:, 0, 0]
    varies = (
        covariate.groups.usable.all()
        & (squares > tolerances_of(covariate.moments).singular[:, 0] ** 2).any()
    )
    is_usable = has_numbers(projection.status) & (_df(test, projection) >= 1)
    is_usable &= projection.knows_gap | (test == "equal_slopes")
    if test != "ancova":
        # What is left of x in the second group alone, once the common slope is taken out too.
        between, own = squares[1] - dot(second, along), squares[1] - dot(second, second)
        cross = jnp.array([[left.value, between], [between, own]])
        tolerances = tolerances_of(covariate.moments).each(lambda tolerance: tolerance[1, 0])
        tolerances = (
            ResidualSquares(own, tolerances).less(0 * own, second, projection.tolerances).tolerances
        )
        tolerances = left.tolerances.each(lambda *each: jnp.stack(each), tolerances)
        inverse = invert(cross, tolerances.singular)
        (slope, _), root = inverse.rows[1], jnp.sqrt(inverse.scale[1])
        is_usable &= inverse.is_kept[1]
        unit = unit._replace(
            slope_weights=jnp.stack([slope, slope + 1]) * root * unit.length,
            slope_length=divide(1.0, root),
            low_precision=jnp.where(
                inverse.rounding(tolerances.low_precision)[1] * root > 1,
                jnp.inf,
                unit.low_precision,
            ),
        )
    if design.is_separate:
        unit = unit._replace(in_groups=(in_groups := _in_groups(test, design, projection, unit)))
        is_usable &= (in_groups.df >= 0.5).all()
    return unit._replace(
        tolerance=jnp.where(is_usable, unit.tolerance, jnp.inf),
        is_irregular=varies & (left.value == 0) & jnp.isfinite(left.squares),
    )


def _df(test: str, projection: ControlSpace) -> Array:
    return projection.df - (1 if test == "ancova" else 2)


def _df_num(test: str) -> Literal[1, 2]:
    return 2 if test == "equal_lines" else 1


class _PairSums(NamedTuple):
    """Of a pair, in units of y's sum of squares."""

    extra: Array
    """The extra sum of squares."""
    residual: Array
    root: Array
    """Of the extra sum, with the estimate's sign, if that is of one estimate."""
    tolerance: Array
    """A residual sum within this is rounding. It is infinite if either variable is unusable."""
    welch: tuple[FRatio, Array] | None
    """F and the root's variance, if the groups' variances are estimated apart."""


def _pair_sums(test: str, x: Unit, y: Unit, is_by_y: bool = False) -> _PairSums:
    sides = zip(y.values, x.values) if is_by_y else zip(x.values, y.values)
    products = [jnp.matmul(*parts, precision=lax.Precision.HIGHEST) for parts in sides]
    slopes, own = [products[0] + products[1]], [products[smaller := _smaller(x)]]
    if x.slope_weights is not None:
        slopes.append(x.slope_weights[0] * products[0] + x.slope_weights[1] * products[1])
        own.append(x.slope_weights[smaller] * own[0])
    roots, tolerance = slopes[1:], 4 * (x.tolerance + y.tolerance) ** 2
    if test != "equal_slopes":
        roots.append((y.gap - x.gap * slopes[0]) * lax.rsqrt(1 + x.gap**2))
    residual, extra = 1 - _sum_of_squares(slopes), _sum_of_squares(roots)
    if x.in_groups is None or y.in_smaller is None:
        return _PairSums(extra, residual, roots[-1], tolerance, None)
    first = x.in_groups.residual(y.values[smaller], y.in_smaller, slopes, own)
    sse = jnp.stack([first, residual - first])
    sse = jnp.where((sse > tolerance) & (residual > tolerance), sse, 0)
    return _PairSums(extra, residual, roots[-1], tolerance, x.in_groups.ratio(roots, sse))


def _sum_of_squares(values: list[Array]) -> Array:
    return sum((value**2 for value in values[1:]), values[0] ** 2)


def complete_scores(test: str, x: Unit, y: Unit, is_by_y: bool) -> Array:
    """For every x against every y. They rise as the p-value falls, and cost far less.

    They have a row for each x, or if `is_by_y` for each y: transposing would double their cost.
    """

    def score(x: Unit, y: Unit) -> Array:
        sums = _pair_sums(test, x, y, is_by_y)
        if sums.welch is None:  # All these pairs have the same df.
            return jnp.where(sums.residual > sums.tolerance, sums.extra / sums.residual, NO_TEST)
        (f, _, df, status), _ = sums.welch
        evidence = squared_normal_score(f, df) if _df_num(test) == 1 else -log_f_upper(f, 2, df)
        return jnp.where(status == Status.OK.value, jnp.abs(evidence), NO_TEST)

    if is_by_y:
        return jax.vmap(lambda y: jax.vmap(lambda x: score(x, y))(x))(y)
    return jax.vmap(lambda x: jax.vmap(lambda y: score(x, y))(y))(x)


def complete_scores_at(
    test: str, design: SortedDesign, projection: ControlSpace, pvalues: np.ndarray
) -> Array:
    q, df = _df_num(test), jnp.maximum(_df(test, projection), 1)
    if not design.is_separate:
        return f_quantile(jnp.asarray(pvalues, design.dtype), q, df) * q / df
    deviates = np.array([NormalDist().inv_cdf(p / 2) for p in pvalues.tolist()])
    return jnp.asarray(deviates**2 if q == 1 else -np.log(pvalues), design.dtype)


def complete_test(
    test: str, design: SortedDesign, projection: ControlSpace, x: Unit, y: Unit
) -> PairTest:
    sums, df = _pair_sums(test, x, y), jnp.maximum(_df(test, projection), 1)
    (f, _, df, status), variance = sums.welch or (
        classical_ratio(sums.extra, _df_num(test), sums.residual, df, sums.tolerance),
        jnp.maximum(sums.residual, 0) / df,
    )
    if test == "ancova" or x.slope_length is None:
        unit_stderr = y.length * _gap_stderr(design, projection) * jnp.sqrt(1 + x.gap**2)
    else:
        unit_stderr = y.length / x.slope_length
    tolerance = y.low_precision + x.low_precision * jnp.sqrt(1 - jnp.minimum(sums.residual, 1))
    status = first_status(
        (~has_numbers(status), status),
        ((sums.residual < tolerance**2) | (x.low_precision > 1), Status.LOW_PRECISION),
        (True, projection.status),
    )
    return PairTest.of(
        test, sums.root * unit_stderr, jnp.sqrt(variance) * unit_stderr, f, df, status
    )
