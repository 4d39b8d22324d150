"""The rows that all the variables share, and the test of one pair on them."""

from functools import partial
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core import checks
from jaxreg._core.choices import Hypothesis
from jaxreg._core.result import Result, static
from jaxreg._core.status import Status, blank, has_numbers
from jaxreg._core.types import AnyArray
from jaxreg._fitting.design.rows import Rows, as_codes
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.fitted_model import model_from
from jaxreg._fitting.least_squares.fitting import fit_dataset
from jaxreg._fitting.model import Model
from jaxreg._fitting.moments.grouping import at_codes
from jaxreg._inference.hypotheses import lines_ratio
from jaxreg._inference.t_tests import t_ratio
from jaxreg.distributions._quantiles import f_quantile
from jaxreg.distributions._tails import f_upper, log_f_upper

TESTS = get_args(Hypothesis)
NO_TEST = -1.0
"""The score of a pair that cannot be tested. No other is negative."""


class SortedDesign(Result):
    """The rows of group 0, then those of group 1, so that a group's products need only its own."""

    order: Array
    """Each row's position in the user's arrays."""
    group: Array
    """-1 where a group's room is not filled."""
    controls: Array | None
    """(rows, c)"""
    split: int = static()
    """Where group 1 starts."""
    dtype: np.dtype = static()
    covariance: str = static()

    @staticmethod
    def of(
        room: tuple[int, int], dtype: np.dtype, covariance: str, group: Array, adjust: Array | None
    ) -> "SortedDesign":
        group = as_codes(group, 2)
        is_used = True if adjust is None else ~jnp.isnan(adjust).any(-1)
        order = jnp.concatenate([listed((group == g) & is_used)[:n] for g, n in enumerate(room)])
        codes = jnp.where(order < 0, -1, np.repeat(np.arange(2, dtype=np.int32), room))
        # Under jit a stray code cannot raise. As in `fit`, it then leaves no result.
        codes = jnp.where((group > 1).any(), -1, codes)
        controls = None if adjust is None else at_codes(adjust.astype(dtype), order)
        return SortedDesign(order, codes, controls, room[0], dtype, covariance)

    @property
    def spec(self) -> Spec:
        """Of the test by which pairs are ranked. For the default that is Welch's."""
        n_controls = 0 if self.controls is None else self.controls.shape[1]
        return Spec(2, 1, False, "separate" if self.is_separate else "pooled", n_controls)

    @property
    def spans(self) -> tuple[slice, slice]:
        return slice(self.split), slice(self.split, None)

    @property
    def is_separate(self) -> bool:
        return self.covariance != "pooled"

    def arranged(self, variable: Array) -> Array:
        return at_codes(variable.astype(self.dtype), self.order)

    def rows(self, *columns: Array) -> Rows:
        return Rows(columns, self.group, None, controls=self.controls)

    def lacks_rows(self, variable: Array) -> Array:
        """Whether an arranged variable is missing in any row that would be used."""
        return (jnp.isnan(variable) & (self.group >= 0)).any()

    def model(self, spec: Spec, x: Array, y: Array) -> Model:
        """Of variables in the user's order of rows."""
        return model_from(fit_dataset(spec, self.rows(self.arranged(x), self.arranged(y))))


def listed(flags: Array) -> Array:
    """The positions at which the flags hold, and then -1."""
    positions = jnp.argsort(~flags, stable=True).astype(jnp.int32)
    return jnp.where(jnp.arange(flags.size) < flags.sum(), positions, -1)


def room_for_groups(group: AnyArray) -> tuple[int, int]:
    """Each group's number of rows. While tracing it is not known, and either may have them all."""
    if checks.is_traced(group):
        return max(group.size, 1), max(group.size, 1)
    codes = np.asarray(group)
    if (codes > 1).any():
        raise ValueError(
            f"screen compares two groups, coded 0 and 1, and group holds the code {codes.max()}. "
            "Give the rows of other groups the code -1."
        )
    return max(int((codes == 0).sum()), 1), max(int((codes == 1).sum()), 1)


class PairTest(NamedTuple):
    estimate: Array
    stderr: Array
    statistic: Array
    df: Array
    pvalue: Array
    status: Array
    evidence: Array
    """-log p of the test by which pairs are ranked, as a score."""

    def or_weaker(self, other: "PairTest") -> "PairTest":
        """The one with the larger p-value, or that failed. The pair keeps its rank."""
        is_weaker = (other.evidence < self.evidence) & has_numbers(self.status)
        chosen = jax.tree.map(partial(jnp.where, is_weaker), other, self)
        return chosen._replace(evidence=self.evidence)

    @staticmethod
    def of(
        test: str, estimate: Array, stderr: Array, f: Array, df: Array, status: Array
    ) -> "PairTest":
        df_num: Literal[1, 2] = 2 if test == "equal_lines" else 1
        effect = (
            (f * jnp.nan, f * jnp.nan, f) if df_num == 2 else (estimate, stderr, estimate / stderr)
        )
        numbers = *effect, df, f_upper(f, df_num, df)
        evidence = jnp.where(has_numbers(status), jnp.abs(log_f_upper(f, df_num, df)), NO_TEST)
        return PairTest._make([*(blank(status, number) for number in numbers), status, evidence])


def pair_test(test: str, model: Model) -> PairTest:
    if test == "equal_lines":
        f, df_num, df, status = lines_ratio(model)
        if model.spec.covariance == "robust":  # This is the F on (2, df) that has its p-value.
            f = f_quantile(jnp.maximum(f_upper(f, df_num, df), jnp.finfo(f.dtype).tiny), 2, df)
        return PairTest.of(test, f, f, f, df, status)
    if test == "ancova":
        difference = model.parallel.gap(0, 1).at_centre()
        # An x with one value leaves the groups comparable, but makes no pair.
        is_constant = model.parallel.unscaled.common_variances()[0] <= 0
        difference = difference.failing(is_constant, Status.CONSTANT_COVARIATE)
    else:
        difference = model.lines.gap(0, 1).slope_along(0)
    stderr, t, df = t_ratio(difference)
    return PairTest.of(test, difference.value, stderr, t**2, df, difference.status)
