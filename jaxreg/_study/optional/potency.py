"""`potency=True`: each pair's relative potency."""

from functools import partial

from jaxreg._core.types import Selection
from jaxreg._inference.potency import potencies_of
from jaxreg._inference.request import Request
from jaxreg._study.finding import Finding
from jaxreg._study.options import Options
from jaxreg._study.study import Study


def _method(study: Study, _: Selection) -> str:
    doses = ", like those of the ED50," if study.spec.family == "binomial" else ""
    return (
        "The relative potency is from parallel lines. Its limits"
        f"{doses} are Fieller's, for one at a time."
    )


def relative_potencies(study: Study, options: Options) -> list[Finding]:
    study.spec.require("relative_potency")  # A large factor may have been absorbed.
    effects = study.compute(potencies_of, Request(options.alpha, pairs=options.request.pairs))
    return [
        Finding(
            "relative_potency",
            "relative potency",
            options.by_pair(effects),
            by_pair=True,
            is_apart=True,
            method=partial(_method, study),
        )
    ]
