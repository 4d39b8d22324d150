"""The report of a screen."""

from collections.abc import Iterator

from jaxreg._across.screening.ranking import LEVEL
from jaxreg._across.screening.screen import too_few_kept
from jaxreg._core.batching import take
from jaxreg._core.status import Status
from jaxreg._core.text import counted, label_text, listed, number, pvalue
from jaxreg._report.document import Block, Heading, Table
from jaxreg._study.screening import NamedScreen
from jaxreg._tables.sources import LeftOut

_SHOWN = 10
_TITLES = {"equal_slopes": "Equal slopes", "equal_lines": "Equal lines", "ancova": "ANCOVA"}
_ERRORS = {
    "robust": "errors that allow unequal variances",
    "pooled": "one error variance",
    "separate": "an error variance for each group",
}
_ESTIMATES = {"equal_slopes": "slope difference", "ancova": "adjusted difference"}


def screen_report(found: NamedScreen, left_out: LeftOut | None) -> Iterator[Block]:
    roles, result = found.roles, found.result
    pairs = f"{counted(len(roles.y), 'outcome')} on {counted(len(roles.x), 'covariate')}"
    pairs = pairs if roles.y else f"each of {len(roles.x):,} variables on every other"
    controls = f", adjusted for {listed(roles.adjust)}" if roles.adjust else ""
    compared = f"compared by {label_text(roles.group)} ({found.contrast})"
    yield Heading(f"{_TITLES[found.settings.test]}: {pairs}, {compared}{controls}")
    if left_out is not None:
        yield left_out.sentence
    dropped = f"{found.n_dropped:,} dropped for a missing group or control"
    yield (
        f"{counted(found.n_rows, 'row')}, {dropped if found.n_dropped else 'none dropped'}. Each "
        f"pair uses those in which it has both values, and {_ERRORS[found.settings.covariance]}."
    )
    yield f"{counted(result.n_tests, 'pair')} tested, " + (
        f"and {result.n_skipped:,} skipped for a constant or infinite variable, too few rows or "
        "a perfect fit."
        if result.n_skipped
        else "none skipped."
    )
    n_kept = result.pvalue.size
    n_rejected = int((result.adjusted_pvalue < LEVEL).sum())
    settings, at_least = found.settings, "" if result.has_all_discoveries else " or more"
    method = "Holm's" if settings.correction == "holm" else "the Benjamini-Hochberg"
    over = "them" if settings.best_per is None else f"each {settings.best_per}'s own tests"
    yield f"Rejections at {LEVEL} after {method} adjustment over {over}: {n_rejected:,}{at_least}."
    if at_least and settings.correction == "bh":
        yield too_few_kept(settings.top)
    if rough := int((result.status == Status.LOW_PRECISION).sum()):
        yield f"In {rough:,} of the pairs kept, {Status.LOW_PRECISION.message}."
    yield Heading(f"The strongest {min(_SHOWN, n_kept)} of the {counted(n_kept, 'pair')} kept")
    yield _strongest(found)


def _strongest(found: NamedScreen) -> Table:
    result, x, y = found.result, found.roles.x, found.roles.y or found.roles.x
    estimate = _ESTIMATES.get(found.settings.test)

    def row(rank: int) -> list[str]:
        names = y[result.y_index[rank]], x[result.x_index[rank]]
        effect = [result.estimate, result.stderr] if estimate else []
        numbers = [*effect, result.statistic, result.df]
        pvalues = result.adjusted_pvalue[rank], result.pvalue[rank]
        return [*map(label_text, names), *map(number, take(numbers, rank)), *map(pvalue, pvalues)]

    ratio = [estimate, "stderr", "t", "df"] if estimate else ["F on 2 and", "df"]
    rows = list(map(row, range(min(_SHOWN, result.pvalue.size))))
    return Table(["y", "x", *ratio, "adjusted p", "p"], rows, 2)
