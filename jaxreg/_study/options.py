"""The checked options of `analyze`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from typing_extensions import TypeAliasType

from jaxreg._core.batching import take
from jaxreg._core.checks import unknown
from jaxreg._core.choices import Alternative, Correction
from jaxreg._core.dates import as_days, as_times
from jaxreg._core.types import ArrayLike, Label, Selection
from jaxreg._inference.request import Request
from jaxreg._study.study import EVERY, Study

T = TypeVar("T")
Points = TypeAliasType("Points", ArrayLike | Sequence[Any] | Mapping[Label, Any])
_PERCENTILES = 16, 50, 84


class Adviser(Protocol):
    """Every option that a message advises comes from here, so that the call it names will run."""

    def __call__(self, **changes: object) -> str | None:
        """These options as the user would type them, with any that must then be left out.

        None if they cannot be combined with the user's other options.
        """


class Options(NamedTuple):
    request: Request
    """With the pairs, and the family of the simultaneous results. Its range is in `within`."""
    within: tuple[float, float] | str | None
    points: np.ndarray | None
    """(points, covariates)"""
    correction: Correction
    optional: tuple[str, ...]
    """The further statistics that were asked for, by their keywords."""
    n_resamples: int
    scheme: str
    interval: str
    seed: int
    advise: Adviser
    pairs: np.ndarray = np.array([(0, 1)])
    """Each pair's (reference, other). A focal variable's rows are all one group."""
    pair_method: str = ""
    """Whose method holds over the pairs, such as "Tukey". It is empty for two groups."""
    is_parallel: bool = False
    """Whether the report leads with the classic ANCOVA."""
    is_additive: bool = False
    """Whether that is because the formula has no interaction."""
    alternative: Alternative = "two-sided"
    margins: Mapping[str, tuple[float, float]] = {}
    """For the effects that are tested for equivalence."""
    contrast: Mapping[Label, float] = {}
    """A planned contrast's weights, by the groups' labels."""
    is_against_reference: bool = False
    """Whether there are several pairs, and only those with the reference."""
    has_chosen_points: bool = False
    """Whether the `points` are the user's."""
    has_splits: bool = False
    """Whether the subgroups are those of `by_each`."""
    n_studies: int = 1
    """Of the call. They share the checks' time and false alarms."""

    @property
    def alpha(self) -> float:
        return self.request.alpha

    @property
    def gap_effect(self) -> str:
        """The one number for how far apart the lines are."""
        if self.is_parallel:
            return "ancova"
        return "difference" if self.has_chosen_points else "average_distance"

    @property
    def is_one_pair(self) -> bool:
        """Whether there are just two groups, or a focal variable."""
        return self.request.pairs is None

    @property
    def family_request(self) -> Request | None:
        if not (method := self.pair_method.lower()):
            return None
        return self.of_effects._replace(over_pairs=True, method=method)

    @property
    def of_effects(self) -> Request:
        """For one pair at a time."""
        return Request(self.alpha, pairs=self.request.pairs, alternative=self.alternative)

    def key(self) -> jax.Array:
        """Call it where the backend is active, since it is made on the default device."""
        with jax.enable_x64(True):  # Otherwise a seed would be cut to 32 bits.
            return jax.random.key(self.seed)

    def request_for(self, study: Study, datasets: Selection = EVERY) -> Request:
        """With these datasets' range."""
        if self.within is None:
            return self.request
        ends = study.observed(datasets)[:, 0].T if isinstance(self.within, str) else self.within
        return self.request._replace(within=tuple(np.asarray(end, float) for end in ends))

    def with_usual_points(self, study: Study) -> "Options":
        """A focal variable's slope is given at these values of x, unless others were chosen."""
        if self.points is not None or not study.spec.is_focal:
            return self
        x = study.used_x[np.isfinite(study.used_x)]
        percentiles = (0, 100) if study.has_two_values else _PERCENTILES
        points = np.unique(np.percentile(x, percentiles))[:, None] if x.size else None
        return self._replace(points=points)

    def by_pair(self, result: T) -> T:
        """With an axis of pairs behind the datasets, even when there is just one."""
        return take(result, np.s_[:, None]) if self.request.pairs is None else result


def _as_numbers(values: object) -> np.ndarray:
    """With any dates and durations in days."""
    array = np.asarray(values)
    if (times := as_times(array)) is not None:
        return as_days(times)
    if array.dtype.kind == "O" and array.ndim:  # A point may have a date beside a number.
        return np.array([_as_numbers(value) for value in array])
    return array.astype(float)


def checked_points(at: Points, names: tuple[Label, ...]) -> np.ndarray:
    """`at` as (points, covariates). A dict of each covariate's values spans a grid."""
    if isinstance(at, Mapping):
        for name in set(at) - set(names):
            raise ValueError(f"Bad at. {unknown('covariate', name, names)}")
    points: np.ndarray
    try:
        if isinstance(at, Mapping):
            axes = np.meshgrid(*(_as_numbers(at[name]) for name in names), indexing="ij")
            points = np.stack(axes, -1).reshape(-1, len(names))
        else:
            points = _as_numbers(at)
    except (KeyError, TypeError, ValueError):
        points = np.zeros(0)
    if (
        not points.size
        or points.ndim > 2
        or (points.shape[-1:] != (len(names),) and (len(names) > 1 or points.ndim == 2))
    ):
        raise ValueError(
            "at must list points, each with a number or date for every covariate "
            f"({', '.join(map(str, names))}), or be a dict of each covariate's values; got {at!r}."
        )
    return points.reshape(-1, len(names))
