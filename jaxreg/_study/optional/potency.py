"""`potency=True`: each pair's relative potency."""

from jaxreg._inference.potency import potencies_of
from jaxreg._inference.request import Request
from jaxreg._study.finding import Finding
from jaxreg._study.options import Options
from jaxreg._study.study import Study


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
