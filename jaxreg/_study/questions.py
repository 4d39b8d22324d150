"""The questions that a plan may add to an analysis: equivalence, and a planned contrast."""

import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import jax
import numpy as np

from jaxreg._core.checks import unknown
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import label_text, option
from jaxreg._core.types import Label
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.dispatch import estimator_of
from jaxreg._inference.effects import pair_effects
from jaxreg._inference.equivalence import checked_margin, equivalence
from jaxreg._inference.request import Request, checked_one_sided_level
from jaxreg._inference.t_tests import Effect
from jaxreg._runtime.compilation import bind
from jaxreg._study.finding import Finding
from jaxreg._study.options import Options
from jaxreg._study.study import Study
from jaxreg._study.terms import contrast_by_aspect


def checked_margins(
    margin: Mapping[str, Any] | None, spec: Spec, points: np.ndarray | None, alpha: float
) -> dict[str, tuple[float, float]]:
    if margin is None:
        return {}
    offered = list(pair_effects(spec))
    offered += ["response_distance"] if estimator_of(spec).margins else []
    offered += ["difference"] if points is not None and len(points) == 1 else []
    if not isinstance(margin, Mapping) or not margin.keys() <= set(offered):
        raise ValueError(
            f"{option('margin')} needs an effect's name with each margin, such as {offered[0]} "
            f"with 0.1; got {margin!r}. This analysis has {', '.join(offered)}."
        )
    checked_one_sided_level(alpha)
    return {name: _checked_ends(name, given) for name, given in margin.items()}


def _checked_ends(name: str, margin: Any) -> tuple[float, float]:
    with jax.enable_x64(True):
        low, high = checked_margin(margin, f"The margin of {name}")
    if low.ndim or high.ndim or not low < 0 < high:
        raise ValueError(
            f"The margin of {name} must be one number, or two with zero between them; got "
            f"{margin!r}. For ratios, give their logs: 0.8 to 1.25 is a margin of 0.223."
        )
    return float(low), float(high)


def equivalence_of(study: Study, options: Options, finding: Finding, effect: Effect) -> Finding:
    """`effect` is the finding's, without the estimates that are no answer."""
    status = np.where(
        np.isnan(effect.estimate) & has_numbers(effect.status), Status.NO_OVERLAP, effect.status
    )
    effect = effect._replace(status=status.astype(np.int8))
    with study.backend.for_statistics().active():
        test = equivalence(effect, options.margins[finding.name], alpha=options.alpha)
    name, title = f"{finding.name}_equivalence", f"equivalence of the {finding.title}"
    return Finding(name, title, jax.device_get(test), by_pair=True, is_apart=True)


def checked_weights(contrast: Mapping[Label, float] | None, spec: Spec) -> dict[Label, float]:
    if contrast is None:
        return {}
    spec.require("contrast")
    weights = list(contrast.values()) if isinstance(contrast, Mapping) else []
    if not any(weights) or not all(isinstance(w, Real) and math.isfinite(w) for w in weights):
        raise ValueError(
            f"{option('contrast')} needs the groups' labels, each with its weight, such as none "
            f"with -1 and high with 1; got {contrast!r}."
        )
    return {label: float(weight) for label, weight in contrast.items()}


def planned_contrasts(study: Study, options: Options) -> Iterator[Finding]:
    groups = list(map(label_text, study.groups))
    given = {label_text(label): weight for label, weight in options.contrast.items()}
    for label in given.keys() - set(groups):
        raise ValueError(f"Bad {option('contrast')}. {unknown('group', label, groups)}")
    weights = tuple(given.get(group, 0.0) for group in groups)
    statistic = bind(contrast_by_aspect, weights, options.is_parallel)
    request = Request(options.alpha, alternative=options.alternative)
    for aspect, effect in study.compute(statistic, request).items():
        yield Finding(f"{aspect}_contrast", f"contrast of the {aspect}s", effect, is_apart=True)
