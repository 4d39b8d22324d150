"""The public functions that fit a line in each group, E(y) = a_g + b_g'x + c'z."""

from typing import Unpack

from jaxreg._core import checks
from jaxreg._core.batching import operand
from jaxreg._core.choices import CurveKind
from jaxreg._core.precision import in_float64_if_given
from jaxreg._core.types import ArrayLike
from jaxreg._fitting.design.arguments import ModelOptions, check_indexes, checked_data, spelled_out
from jaxreg._fitting.design.curves import N_KNOTS
from jaxreg._fitting.design.data import Data
from jaxreg._fitting.design.factors import checked_count
from jaxreg._fitting.dispatch import run_on_data
from jaxreg._fitting.fitted_model import fit_of
from jaxreg._fitting.least_squares.from_sums import fit_moments
from jaxreg._fitting.moments.moments import combine
from jaxreg._fitting.segments import fit_each_segment, windows_for
from jaxreg._fitting.state import Fit, FitState, state_of
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run
from jaxreg._runtime.reading import Reader, run_on_rows


@spelled_out()
def fit(
    x: ArrayLike,
    y: ArrayLike,
    group: ArrayLike,
    *,
    n_groups: int = 2,
    **options: Unpack[ModelOptions],
) -> Fit:
    """Fit a line of y on x in each group.

    The last axis is rows. Leading axes are datasets, and broadcast.

    Args:
        x, y: The covariate and the outcome. A row with NaN is left out.
        group: Codes 0 to `n_groups` - 1, or booleans. A negative code is padding.
        n_groups: How many groups there are. A code of this or more gives INVALID_INPUT.
        weights: As in weighted least squares. A row of weight 0 is left out.
        adjust: Controls, (..., rows, c), each with one slope for all groups.
        covariance: "robust", the default, allows any variances. It is HC2 with degrees of freedom
            for small samples; with `cluster` the jackknife over clusters, "CR3"; and for 0s and 1s
            or survival times, without weights or clusters, the model's own. "pooled" assumes one
            variance, or the family's or mixed model's own, and gives the numbers of textbooks,
            `lm`, `glm`, `coxph`, lmerTest and `glmer`. There are also "separate", a variance for
            each group on Welch's degrees of freedom; the plain sandwiches "HC0" to "HC3"; and
            "CR1". Every later statistic follows it.
        cluster: Integer codes of rows that may be correlated, such as a school's pupils. A cluster
            may lie within a group or span several. A negative code leaves the row out.
        n_clusters: A number above every code. It is needed only under `jit` or `vmap`.
        random: "intercept" for a mixed model in which each cluster has a level of its own, or
            "slope" for a correlated intercept and slope on x. It is fitted by REML. Under a curve
            the random slope tilts it by a straight line in x, or for "log" in log x. The binomial
            and Poisson families take "intercept", and are fitted by adaptive quadrature.
        absorb: Integer codes of a factor with an effect for each level, such as subjects or firms,
            or a tuple of several. The results are those with a dummy for each level, and the
            effects are not reported. The largest may have millions of levels, and the others 500
            in all. A negative code leaves the row out. In a Cox model they are strata: each
            combination of levels has a baseline hazard of its own.
        n_levels: As `n_clusters`, for `absorb`: a number, or a tuple of one for each factor.
        family: The distribution of y. "gaussian" is least squares, and "lognormal" that of log y.
            "binomial" is for 0 and 1 or for successes, and "poisson" and "negative_binomial" for
            counts. Those three are fitted by maximum likelihood, and their lines are in logits or
            logs. With the family's own variance their tests are Wald's, on infinite df. With any
            other, y need not be whole, unless it has `trials`. "cox" is Cox's proportional
            hazards model of the time y, with Efron's method for ties. Its gaps are log hazard
            ratios.
        link: "probit", in place of the binomial's logit.
        trials: For the binomial, how many trials each y counts the successes of.
        exposure: For counts, the time or area in which each was made. The lines are then log rates.
        observed: For "cox", 1 where y is the time of an event, and 0 where it is censored.

    >>> import jaxreg
    >>> fitted = jaxreg.fit([1, 2, 3, 1, 2, 3], [1, 3, 2, 2, 6, 7], [0, 0, 0, 1, 1, 1])
    >>> print(fitted.slope.round(3))
    [0.5 2.5]
    >>> dead = [1, 4, 9, 0, 2, 6]
    >>> fitted = jaxreg.fit([1, 2, 3] * 2, dead, [0, 0, 0, 1, 1, 1], family="binomial", trials=20)
    >>> print(fitted.slope.round(2))
    [1.31 1.76]
    """
    return _fitted(checked_data(x, y, group, options, n_groups=n_groups))


@spelled_out()
def fit_multiple(
    x: ArrayLike,
    y: ArrayLike,
    group: ArrayLike,
    *,
    n_groups: int = 2,
    **options: Unpack[ModelOptions],
) -> Fit:
    """As `fit`, with several covariates: x has shape (..., rows, r).

    Args:
        x: The covariates, (..., rows, r). Each has a slope in every group.
        y, group, n_groups: As in `fit`.
        options: As in `fit`.

    >>> import jaxreg, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x, y = rng.normal(size=(40, 3)), rng.normal(size=40)
    >>> jaxreg.fit_multiple(x, y, np.arange(40) % 2).slope.shape
    (2, 3)
    """
    return _fitted(checked_data(x, y, group, options, n_groups=n_groups, multiple=True))


@spelled_out()
def fit_curve(
    x: ArrayLike,
    y: ArrayLike,
    group: ArrayLike,
    *,
    curve: CurveKind = "spline",
    knots: ArrayLike = N_KNOTS,
    n_groups: int = 2,
    **options: Unpack[ModelOptions],
) -> Fit:
    """As `fit`, with a curve in each group. The other functions then speak in this x.

    `equal_lines` tests that the curves are the same, and `equal_slopes` that they are parallel.

    Args:
        x, y, group, n_groups: As in `fit`.
        curve: "spline", a natural cubic one; "quadratic"; "cubic"; "log", a line in log x; or
            "line".
        knots: For a spline, how many interior knots to put at quantiles of x over all groups, as
            R's `ns(x, df=knots + 1)` does; or a list of their values.
        options: As in `fit`.

    >>> import jaxreg
    >>> fitted = jaxreg.fit_curve(*jaxreg.datasets.arrays("children"))
    >>> print(f"{jaxreg.equal_slopes(fitted).statistic:.2f}")
    11.41
    >>> print(f"{jaxreg.difference(fitted, 200).estimate:.3f}")
    5.775
    """
    return _fitted(checked_data(x, y, group, options, n_groups=n_groups, curve=curve, knots=knots))


@spelled_out()
def fit_focal(
    x: ArrayLike,
    y: ArrayLike,
    focal: ArrayLike,
    **options: Unpack[ModelOptions],
) -> Fit:
    """Fit y on x, a continuous focal variable and their product. Effects are per unit of `focal`.

    `slope_difference` is then the interaction, `difference` the simple slope of `focal` at a value
    of the moderator x, and `johnson_neyman` says where that is not zero. The fit's two lines are
    those at `focal` = 0 and 1, and all its rows count as one group.

    Args:
        x, y: As in `fit`.
        focal: In place of groups. A row with NaN is left out.
        covariance: As in `fit`, but not "separate", which needs groups.
        options: As in `fit`.

    >>> import jaxreg
    >>> states = jaxreg.datasets.states()
    >>> data = states["murder"], states["income"], states["illiteracy"]
    >>> effect = jaxreg.slope_difference(jaxreg.fit_focal(*data, adjust=states["hs_grad"]))
    >>> print(f"{effect.estimate:.2f} ({effect.stderr:.2f})")
    -97.04 (27.02)
    """
    return _fitted(checked_data(x, y, None, options, focal=focal))


def _fitted(data: Data) -> Fit:
    return run_on_data(fit_of, data, anchors=operand(data.anchors, 1))


@spelled_out()
def fit_segments(
    x: ArrayLike,
    y: ArrayLike,
    group: ArrayLike,
    segment: ArrayLike,
    *,
    n_segments: int,
    n_groups: int = 2,
    multiple: bool = False,
    **options: Unpack[ModelOptions],
) -> Fit:
    """Fit long data without padding: `segment` says which dataset each row belongs to.

    Rows may come in any order, and a negative segment is left out. The segments become the last
    dataset axis of the result.

    Args:
        x, y, group, n_groups: As in `fit`.
        segment: Each row's dataset, as a code. A negative one leaves the row out.
        n_segments: A number above every code.
        multiple: Whether x has a last axis of covariates, as in `fit_multiple`.
        options: As in `fit`.

    >>> import jaxreg, numpy as np
    >>> x, y = np.random.default_rng(0).normal(size=(2, 60))
    >>> rows = np.arange(60)
    >>> jaxreg.fit_segments(x, y, rows % 2, rows // 20, n_segments=3).slope.shape
    (3, 2)
    """
    data = checked_data(x, y, group, options, n_groups=n_groups, multiple=multiple)
    instead = "Use analyze with by, or pad the datasets to one length with NaN for fit."
    data.spec.require_least_squares("fit_segments", instead)
    data.spec.require_fixed_effects("fit_segments", instead)
    check_indexes(multiple, options, x=x, y=y, group=group, segment=segment)
    codes = checks.codes("segment", segment)
    checks.same_rows(y=data.y.shape, segment=codes.shape)
    n_segments = checked_count("segment", codes, n_segments)
    rows = data.operands() | {"segment": operand(codes, 1)}
    windows = () if data.spec.is_plain else windows_for(codes, n_segments)
    reader = Reader(bind(fit_each_segment, data.spec, n_segments, windows))
    return run(fit_of, fit=run_on_rows(reader, _as_read, rows).operand())


def _as_read(state: FitState) -> FitState:
    return state


@in_float64_if_given
def merge(fit_a: Fit, fit_b: Fit) -> Fit:
    """The fit of both sets of rows, without reading them again.

    Args:
        fit_a, fit_b: Two fits of one model, with the covariance "separate" or "pooled". The
            default one needs the residuals of all the rows.
    >>> import jaxreg
    >>> a = jaxreg.fit([1, 2, 3, 1], [1, 3, 2, 2], [0, 0, 0, 1], covariance="separate")
    >>> b = jaxreg.fit([2, 3], [6, 7], [1, 1], covariance="separate")
    >>> print(jaxreg.merge(a, b).slope.round(3))
    [0.5 2.5]
    """
    first, second = state_of(fit_a, "fit_a"), state_of(fit_b, "fit_b")
    if first.prior is not None or second.prior is not None:
        raise ValueError("Merge the fits first, and then use shrink_variances.")
    for spec in (first.spec, second.spec):
        instead = "Its fit needs all the rows at once. Join them first."
        spec.require_least_squares("merge", instead)
        spec.require_fixed_effects("merge", instead)
        if spec.has_basis:
            own = "knots" if spec.is_curve else "a centre"
            raise ValueError(
                f"These fits cannot merge: each has {own} of its own. Fit them at once."
            )
        if spec.absorbs:
            raise ValueError(
                "Fits with absorb cannot merge: a level may have rows in both. Fit them at once."
            )
        if spec.is_sandwich or spec.is_clustered:
            raise ValueError(
                f"A fit with covariance={spec.covariance!r} cannot be merged: it depends on the "
                "residuals of all the rows. Fit them at once, or fit each with "
                'covariance="separate", for a variance in each group, or "pooled".'
            )
    if _described(first) != _described(second):
        raise ValueError(
            f"Only fits of one model merge: fit_a has {_described(first)}; fit_b has "
            f"{_described(second)}."
        )
    first, second = (state._replace(solved=None) for state in (first, second))
    return run(_merged, fit_a=first.operand(), fit_b=second.operand())


def _described(state: FitState) -> str:
    spec = state.spec
    return (
        f"{spec.n_groups} groups, x of shape {(spec.n_covariates,) * spec.multiple}, "
        f"{spec.n_controls} controls, family={spec.family!r} and "
        f"covariance={spec.covariance!r}"
    )


def _merged(first: FitState, second: FitState) -> Fit:
    return fit_of(fit_moments(first.spec, combine(first.all_moments(), second.all_moments())))
