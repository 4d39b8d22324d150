"""What a report says of a Cox model: its method, and hazards that are not proportional."""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.text import counted, listed, option
from jaxreg._report import wording
from jaxreg._report.caution import Caution
from jaxreg._study.combined import Combined
from jaxreg._study.findings import Findings

_LEVEL = 0.01
"""For a warning. The table of tests has the p-value in any case."""


def method(combined: Combined) -> Iterator[str]:
    fit, roles = combined.first.fit, combined.roles
    if fit.n_events is None:
        return
    if roles.absorb:
        yield f"Each stratum of {listed(roles.absorb)} had its own baseline hazard."
    yield (
        f"There were {counted(int(np.sum(fit.n_events)), 'event')}, and ties were "
        "handled by Efron's method. Proportional hazards were tested by the Schoenfeld residuals "
        "against the ranks of time (Grambsch and Therneau 1994)."
    )


def cautions(findings: Findings) -> Iterator[Caution]:
    roles = findings.study.roles

    def caution(name: str, whose: str, consequence: str) -> Caution:
        return Caution.where(
            "changing_hazards",
            findings.adjusted[name] < _LEVEL,
            lambda dataset: (
                f"The hazard ratios of {whose} change over time "
                f"({wording.p_text(findings[name].pvalue[dataset])}). {consequence}"
            ),
        )

    if "proportional_hazards" in findings:
        yield caution(
            "proportional_hazards",
            listed([*roles.compared, *roles.x]),
            "Those here are averages over this follow-up, and another length of it would give "
            "others. Say so, and show the survival curves beside them.",
        )
    if "proportional_controls" in findings:
        yield caution(
            "proportional_controls",
            "the controls",
            f"To give the levels of a factor their own baseline hazards, move it to "
            f"{option('absorb')}.",
        )
