"""The F tests of the linear hypotheses L b = 0 that the groups agree.

They may agree in their whole lines, their slopes, their heights at one x, or their adjusted means.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxreg._core import steering
from jaxreg._core.batching import stacked
from jaxreg._core.result import Result
from jaxreg._core.status import blank, worst
from jaxreg._core.types import ArrayLike
from jaxreg._fitting.estimates.wald import FRatio
from jaxreg._fitting.model import Model
from jaxreg._fitting.state import Fit
from jaxreg._inference import log_pvalues
from jaxreg._inference.contrast_matrices import all_coincident, all_equal, all_parallel, heights
from jaxreg._inference.request import Request, infer
from jaxreg._runtime.compilation import bind
from jaxreg.distributions._tails import f_upper


class FTest(Result):
    """An F test.

    Attributes:
        statistic: The F ratio.
        df_num, df_den: Its degrees of freedom.
        pvalue: The chance of a ratio at least as extreme, if the hypothesis holds.
        status: A `Status` code.
    """

    statistic: Array
    df_num: Array
    df_den: Array
    pvalue: Array
    status: Array
    _is_two_sided: Array | None = dataclasses.field(default=None, kw_only=True)
    """Set for a ratio of two variances."""

    @property
    def log_pvalue(self) -> Array:
        """Its natural log, which stays finite where the p-value underflows to 0."""
        return log_pvalues.of_f_test(self.statistic, self.df_num, self.df_den, self._is_two_sided)


class ModelTest(FTest):
    """The F test of a model against a larger one."""

    _classical_share: Array | None = dataclasses.field(default=None, kw_only=True)
    """Set where F is not a ratio of sums of squares."""

    @property
    def partial_eta_squared(self) -> Array:
        """The extra sum of squares as a share of itself plus the residual sum.

        It describes the fit, so it is the same under every covariance.
        """
        return _share(self) if self._classical_share is None else self._classical_share


def _share(test: FTest | FRatio) -> Array:
    explained = test.statistic * test.df_num
    return explained / (explained + test.df_den)


TestType = TypeVar("TestType", bound=FTest)


def judged(kind: type[TestType], ratio: FRatio, pvalue: Array) -> TestType:
    defined = partial(blank, ratio.status)
    return kind(
        statistic=defined(ratio.statistic),
        df_num=defined(jnp.asarray(ratio.df_num, ratio.statistic.dtype)),
        df_den=defined(ratio.df_den),
        pvalue=defined(pvalue),
        status=ratio.status,
    )


def _upper_tail(ratio: FRatio) -> Array:
    """NaN if the ratio has failed."""
    df_den = jnp.where(ratio.df_den > 0, ratio.df_den, 1)
    f, df_den = steering.computed_once((blank(ratio.status, ratio.statistic), df_den))
    tail = f_upper(jnp.where(jnp.isnan(f), 1, f), ratio.df_num, df_den)
    return jnp.where(jnp.isnan(f), jnp.nan, tail)


def tested(ratio: FRatio, pvalue: Array | None = None) -> ModelTest:
    test = judged(ModelTest, ratio, ratio.statistic if pvalue is None else pvalue)
    return test._replace(pvalue=_upper_tail(ratio)) if pvalue is None else test


def all_tested(*ratios: FRatio) -> list[ModelTest]:
    """Stacked, the tests share one compiled copy of the tail function."""
    dtype = ratios[0].statistic.dtype
    together = stacked(*(r._replace(df_num=jnp.asarray(r.df_num, dtype)) for r in ratios))
    return list(map(tested, ratios, jnp.unstack(_upper_tail(together))))


RatioOf = Callable[[Model], FRatio]


def with_effect_size(test: ModelTest, model: Model, ratio_of: RatioOf) -> ModelTest:
    """Partial eta squared is that of the analysis of variance, whichever test this is."""
    if (anova := model.anova) is model:
        return test
    share = jnp.nan * test.statistic if anova is None else _share(ratio_of(anova))
    return test._replace(_classical_share=blank(test.status, share))


def model_test(model: Model, ratio_of: RatioOf) -> ModelTest:
    return with_effect_size(tested(ratio_of(model)), model, ratio_of)


def lines_ratio(model: Model) -> FRatio:
    return all_coincident(model.lines, model.status)


def slopes_ratio(model: Model) -> FRatio:
    return all_parallel(model.lines, model.slopes_status)


def intercepts_ratio(model: Model, at: Array) -> FRatio:
    status = worst(model.status, model.status_at(at))
    return all_equal(model.lines, heights(model.lines, model.lines.local(at)), status)


def adjusted_means_ratio(model: Model) -> FRatio:
    lines = model.parallel
    return all_equal(lines, heights(lines, lines.centre), model.parallel_status)


def _test(ratio_of: RatioOf, model: Model, _: Request) -> ModelTest:
    return model_test(model, ratio_of)


def _intercepts(model: Model, request: Request) -> ModelTest:
    return model_test(model, partial(intercepts_ratio, at=model.covariates_at(request.points)))


def equal_lines(fit: Fit) -> ModelTest:
    """Test that all groups share one line or curve: Alvord's model B against A.

    Args:
        fit: From `fit` or one of its variants.

    >>> import jaxreg
    >>> test = jaxreg.equal_lines(jaxreg.fit(*jaxreg.datasets.arrays("eqslo")))
    >>> print(f"{test.statistic:.2f}")
    223.53
    """
    return infer(bind(_test, lines_ratio), fit)


def equal_slopes(fit: Fit) -> ModelTest:
    """Test that the lines or curves are parallel: Alvord's model C against A.

    Args:
        fit: From `fit` or one of its variants.

    >>> import jaxreg
    >>> print(f"{jaxreg.equal_slopes(jaxreg.fit(*jaxreg.datasets.arrays('eqslo'))).pvalue:.4f}")
    0.5658
    """
    return infer(bind(_test, slopes_ratio), fit)


def equal_intercepts(fit: Fit, *, at: ArrayLike = 0) -> ModelTest:
    """Test that all groups agree at x = `at`, whatever their slopes: model D against A.

    Args:
        fit: From `fit` or one of its variants.
        at: The value of x. With several covariates it has a last axis of them.

    >>> import jaxreg
    >>> fitted = jaxreg.fit(*jaxreg.datasets.arrays("eqslo"))
    >>> print(f"{jaxreg.equal_intercepts(fitted).statistic:.2f}")
    148.40
    """
    return infer(_intercepts, fit, at=at)


def equal_adjusted_means(fit: Fit) -> ModelTest:
    """The omnibus ANCOVA test, which assumes parallel lines: model B against C.

    It uses every row, also of groups that have no line of their own.

    Args:
        fit: From `fit` or one of its variants.

    >>> import jaxreg
    >>> fitted = jaxreg.fit(*jaxreg.datasets.arrays("rogosa"))
    >>> print(f"{jaxreg.equal_adjusted_means(fitted).statistic:.2f}")
    4.22
    """
    return infer(bind(_test, adjusted_means_ratio), fit)
