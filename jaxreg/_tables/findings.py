"""Everything that an analysis found, as NumPy arrays over datasets and pairs."""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxreg._core.batching import take
from jaxreg._linear.compare import comparison_of
from jaxreg._linear.effects import adjusted_means_of, differences_of, slope_differences_of
from jaxreg._linear.gap import for_pairs
from jaxreg._linear.model import Model
from jaxreg._linear.nested import nested_of, residual_sums_of
from jaxreg._linear.regions import crossing_of
from jaxreg._linear.request import Request
from jaxreg._studies.multiplicity import adjust_pvalues
from jaxreg._tables.fitting import Fitted
from jaxreg._tables.frames import unknown

TESTS = (
    "equal_lines",
    "equal_slopes",
    "equal_intercepts",
    "equal_adjusted_means",
    "equal_variances",
)
EFFECTS = ("ancova", "safer_ancova", "average_distance")
REGIONS = ("region", "simultaneous_region")


class Settings(NamedTuple):
    request: Request
    """With the family of the simultaneous results. Its range is in `within`."""
    within: Any
    points: np.ndarray | None
    correction: str


def _main(model: Model, request: Request) -> tuple[Any, Any, dict[str, Any]]:
    comparison, pointwise = (
        comparison_of(model, request),
        Request(request.alpha, pairs=request.pairs),
    )
    # JAX would sort a plain dict's keys, and this order is that of the columns.
    pairwise: dict[str, Any] = OrderedDict(slope_difference=slope_differences_of(model, pointwise))
    pairwise |= {name: getattr(comparison, name) for name in EFFECTS}
    if model.spec.n_covariates == 1:
        pairwise |= {name: getattr(comparison, name) for name in REGIONS}
        crossings = for_pairs(crossing_of, model.gaps(request.pairs), comparison.region)
        pairwise["crossing_point"] = crossings._replace(_region=None)
    return (
        comparison.fit,
        OrderedDict((name, getattr(comparison, name)) for name in TESTS),
        pairwise,
    )


def _bands(model: Model, request: Request) -> tuple[Any, Any]:
    pointwise = Request(request.alpha, request.points, pairs=request.pairs, is_grid=True)
    return differences_of(model, pointwise), differences_of(model, request)


def _nested(model: Model, request: Request) -> Any:
    return nested_of(model, request._replace(points=jnp.zeros(model.spec.n_covariates)))


def _outline(model: Model, request: Request) -> tuple[Any, dict[str, Any]]:
    """Only what the report prints, which spares tracing the rest."""
    sums = residual_sums_of(model, jnp.zeros(model.spec.n_covariates))
    return adjusted_means_of(model, request).estimate, sums


def label_text(label: Any) -> str:
    """A label as a person would write it, on one line and without control characters."""
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    text = "(missing)" if label is None else str(label)
    return "".join(" " if ord(c) < 32 or 127 <= ord(c) < 160 else c for c in text)


@dataclasses.dataclass
class Findings:
    """`tests` hold arrays over datasets, and `pairwise` over (datasets, pairs).

    A result is a jaxreg result, or a dict of its fields.
    """

    fitted: Fitted
    settings: Settings

    def __post_init__(self) -> None:
        self.roles, self.models, self.request = (
            self.fitted.roles,
            self.fitted.models,
            self.settings.request,
        )
        self.points = self.settings.points
        self.names = [label_text(group) for group in self.fitted.groups]
        self.pairs = np.array(self.request.pairs or [(0, 1)])
        self.fit, self.tests, pairwise = self.models.ask(_main, self.request_for(slice(None)))
        self.pairwise = self.by_pair(pairwise)
        self.bootstrap: Any = None
        self.resampling: Any = None

    @cached_property
    def own(self) -> dict[str, np.ndarray]:
        """The part of the request that may differ by dataset."""
        within = self.settings.within
        if within is None:
            return {}
        if isinstance(within, str):
            observed = self.models.observed()[:, :, 0]
            return {"within": np.stack([observed[..., 0].min(1), observed[..., 1].max(1)], -1)}
        return {"within": np.tile(np.array(within, float), (len(self.models), 1))}

    def request_for(self, datasets: Any) -> Request:
        """With these datasets' ranges."""
        if not self.own:
            return self.request
        return self.request._replace(within=tuple(self.own["within"][datasets].T))

    def by_pair(self, result: Any) -> Any:
        """With an axis of pairs even when there is just one."""
        return take(result, np.s_[:, None]) if self.request.pairs is None else result

    def contrast(self, pair: int) -> str:
        reference, other = self.pairs[pair]
        return f"{self.names[other]} - {self.names[reference]}"

    def observed(self, dataset: int, pair: int) -> np.ndarray:
        """The range of each covariate over a pair of groups, (covariates, 2)."""
        ranges = self.models.only([dataset]).observed()[0, self.pairs[pair]]
        return np.stack([ranges[..., 0].min(0), ranges[..., 1].max(0)], -1)

    def subgroup_text(self, dataset: int) -> str:
        labels = self.fitted.subgroups[dataset // len(self.roles.y)]
        return ", ".join(
            f"{label_text(name)} {label_text(label)}" for name, label in zip(self.roles.by, labels)
        )

    def dataset_text(self, dataset: int) -> str:
        subgroup, outcome = divmod(dataset, len(self.roles.y))
        labels = [
            *self.fitted.subgroups[subgroup],
            *[self.roles.y[outcome]][: len(self.roles.y) > 1],
        ]
        return ", ".join(map(label_text, labels))

    def adjusted(self, pvalues: np.ndarray) -> np.ndarray:
        """Adjusted for all the tests in the array."""
        if pvalues.size == 1:
            return pvalues
        with self.models.backend.for_statistics().active():
            adjusted = adjust_pvalues(pvalues.ravel(), method=self.settings.correction)
        return np.asarray(adjusted).reshape(pvalues.shape)

    @cached_property
    def adjusted_means(self) -> Any:
        return self.models.ask(adjusted_means_of, Request(self.request.alpha))

    @cached_property
    def nested(self) -> Any:
        return self.nested_for(slice(None))

    def nested_for(self, datasets: Any) -> Any:
        return self.models.only(datasets).ask(_nested, Request())

    def outline(self, dataset: int) -> tuple[np.ndarray, dict[str, tuple[float, float]]]:
        """The adjusted means, and each nested model's residual sum of squares and df."""
        return one(self.models.only([dataset]).ask(_outline, Request()), 0)

    def bands(self, points: np.ndarray, datasets: Any = slice(None)) -> tuple[Any, Any]:
        """The pointwise and simultaneous differences at points (n, r): (datasets, pairs, n)."""
        grid = self.models.spec.outward(points)
        request = self.request_for(datasets)._replace(points=grid, is_grid=True)
        return self.by_pair(self.models.only(datasets).ask(_bands, request))

    @cached_property
    def differences(self) -> tuple[Any, Any] | None:
        return None if self.points is None else self.bands(self.points)


def checked_points(at: Any, names: tuple[Any, ...]) -> np.ndarray:
    """`at` as (points, covariates). A dict of each covariate's values spans a grid."""
    if isinstance(at, Mapping):
        for name in set(at) - set(names):
            raise ValueError(f"Bad at. {unknown('covariate', name, names)}")
        if len(at) == len(names):
            axes = np.meshgrid(*(np.ravel(at[name]) for name in names), indexing="ij")
            at = np.stack(axes, -1).reshape(-1, len(names))
    try:
        points = np.asarray(at, float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if (
        not points.size
        or points.ndim > 2
        or (points.shape[-1:] != (len(names),) and (len(names) > 1 or points.ndim == 2))
    ):
        raise ValueError(
            "at must list points, each with a number for every covariate "
            f"({', '.join(map(str, names))}), or be a dict of each covariate's values; got {at!r}."
        )
    return points.reshape(-1, len(names))


def field(result: Any, name: str) -> np.ndarray:
    return result[name] if isinstance(result, dict) else getattr(result, name)


def one(result: Any, *index: int) -> Any:
    """A result at one dataset, and perhaps one pair."""
    return take(result, index) if index else result
