"""The further questions that an analysis may ask: of linearity, of potency, of the observed
points, of equivalence and of a planned contrast.
"""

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
from jaxreg._inference.linearity import straightness_test, with_squares
from jaxreg._inference.potency import potencies_of
from jaxreg._inference.request import Request, checked_one_sided_level
from jaxreg._inference.t_tests import Effect
from jaxreg._inference.tally import tally_of
from jaxreg._runtime.compilation import bind
from jaxreg._study.batches import Part, in_order, padded_datasets
from jaxreg._study.finding import Finding
from jaxreg._study.options import Options
from jaxreg._study.study import Study, about_cell_means, shrunk
from jaxreg._study.terms import contrast_by_aspect
from jaxreg._tables.encoding import Encoded


def curvature_test(study: Study, options: Options) -> list[Finding]:
    curved = study
    if not study.spec.bends:
        curved = study.remodelled(with_squares(study.spec), _with_squares(study))
        if study.state.prior is not None and len(study.roles.y) > 1:
            [curved] = shrunk([curved])
    test = curved.compute(straightness_test, Request())
    title = "straight in log x" if study.spec.curve == "log" else "straight lines"
    return [Finding("linearity", title, test)]


def _with_squares(study: Study) -> Encoded:
    rows, n_groups = study.rows, len(study.groups)
    cell = rows.segment * np.int64(n_groups + 1) + (rows.group + 1)
    with np.errstate(over="ignore"):
        squares = [about_cell_means(x, cell) ** 2 for x in rows.x]
    return rows._replace(x=rows.x + squares)


def relative_potencies(study: Study, options: Options) -> list[Finding]:
    effects = study.compute(potencies_of, Request(options.alpha, pairs=options.request.pairs))
    return [
        Finding(
            "relative_potency",
            "relative potency",
            options.by_pair(effects),
            by_pair=True,
            is_apart=True,
        )
    ]


_BATCH_ROWS = 2**20


def tallies(study: Study, options: Options) -> list[Finding]:
    parts, every = [], study.rows._replace(x=study.x)
    for datasets, rows in padded_datasets(every, len(study.subgroups), _BATCH_ROWS):
        points = study.spec.as_points(np.stack(rows.x, -1))
        request = options.request_for(study, datasets)._replace(points=points, is_grid=True)
        parts.append(Part(datasets, study.compute(tally_of, request, datasets)))
    return [Finding("tally", "tally", options.by_pair(in_order(parts)), by_pair=True)]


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
