"""Visco's check of linearity: do quadratic terms improve the fit?"""

from jax.typing import ArrayLike

from jaxreg._fitting.cluster_codes import POOLED
from jaxreg._fitting.layout import by_group
from jaxreg._fitting.model import Model, Sums, read_sums
from jaxreg._fitting.passes import read_moments
from jaxreg._fitting.rows import Rows, Spec, checked_data
from jaxreg._inference import wald
from jaxreg._inference.hypotheses import ModelTest, model_test
from jaxreg._inference.request import Request


def with_squares(spec: Spec) -> Spec:
    """The model whose covariates are the original ones followed by their squares."""
    return spec._replace(n_covariates=2 * spec.n_covariates, multiple=True)


def _squares_ratio(model: Model) -> wald.Wald:
    squares = wald.slopes(model.lines, model.spec.n_covariates // 2)
    return wald.all_zero(model.lines, squares, model.status)


def squares_test(model: Model, _: Request | None = None) -> ModelTest:
    return model_test(model, _squares_ratio)


def linearity(
    x: ArrayLike,
    y: ArrayLike,
    group: ArrayLike,
    *,
    n_groups: int = 2,
    weights: ArrayLike | None = None,
    adjust: ArrayLike | None = None,
    covariance: str = POOLED,
    cluster: ArrayLike | None = None,
    n_clusters: int | None = None,
    multiple: bool = False,
) -> ModelTest:
    """Test straight lines against a model that adds each covariate's square in each group.

    A small p-value says that the lines bend.

    Args:
        x, y, group, n_groups, weights, adjust, covariance, cluster, n_clusters: As in `fit`.
        multiple: Whether x has a last axis of covariates, as in `fit_multiple`.

    >>> import jaxreg
    >>> print(jaxreg.linearity(*jaxreg.datasets.arrays("rogosa")).df_den)
    14.0
    """
    data = checked_data(
        x, y, group, n_groups, weights, adjust, covariance, cluster, n_clusters, multiple=multiple
    )
    return data.run(data.reader(_read_with_squares), _linearity)


def _read_with_squares(spec: Spec, rows: Rows) -> Sums:
    r, n_groups = spec.n_covariates, spec.n_groups
    # Squares about each group's own mean span the same model, and stay well conditioned.
    mean = read_moments(rows, by_group(rows.group, n_groups), n_groups, r).mean
    squares = [(rows.columns[i] - mean[rows.group.clip(0, n_groups - 1), i]) ** 2 for i in range(r)]
    curved = rows._replace(columns=(*rows.columns[:r], *squares, *rows.columns[r:]))
    return read_sums(with_squares(spec), curved)


def _linearity(sums: Sums) -> ModelTest:
    return squares_test(sums.solved())
