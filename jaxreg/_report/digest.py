"""The digest of many subgroups or outcomes."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxreg._across.multiplicity import METHODS
from jaxreg._core.batching import take
from jaxreg._core.text import (
    as_opening,
    confidence,
    counted,
    interval,
    listed,
    number,
    option,
    pvalue,
    some_of,
)
from jaxreg._report import (
    crossed,
    gaps,
    interactions,
    many,
    methods,
    mixed,
    overall,
    questions,
    wording,
)
from jaxreg._report.answer import answer
from jaxreg._report.caution import Caution
from jaxreg._report.document import MAX_ROWS, WARNINGS, Block, Heading, Table, first_rows, section
from jaxreg._study.combined import Combined

_MOST_RANKED, _MOST_ANSWERS = 8, 12
_MANY_OUTCOMES, _FEW_DF = 50, 30


def report(combined: Combined, warned: list[Caution]) -> Iterator[Block]:
    roles, unit, names = combined.roles, many.unit_of(combined), _effects(combined)
    yield Heading(_title(combined))
    pooled = [findings for _, findings in combined.parts if overall.is_shown(combined)]
    has_answers = roles.by and not combined.first.is_pooled and combined.n_datasets <= _MOST_ANSWERS
    if roles.splits:
        yield from interactions.answer(combined, names)
    else:
        for findings in pooled:
            yield from overall.answer(findings)
        if has_answers:
            yield from _each_subgroup(combined)
        yield _counts(combined)
    if roles.splits or not has_answers:
        yield from _without_shared_range(combined)
    yield from questions.counts(combined)
    yield from _shrinking(combined)
    yield from mixed.summary(combined, unit)
    yield from section(WARNINGS, many.warnings(combined, warned))
    for findings in pooled:
        about = f" on {findings.naming.outcome(0)}" if roles.own_x else ""
        if combined.options.is_one_pair:
            about += f": {findings.naming.contrast(0)}"
        yield from section(f"Overall effects{about}", overall.blocks(findings))
    for name in names:
        yield from _EffectTable(combined, name).blocks()
    if not roles.splits:
        yield from _rejections(combined)
    yield from section("Checks", methods.limits_of_checks(combined))
    yield from section("Methods", [methods.paragraph(combined)])


def _title(combined: Combined) -> str:
    title, roles = wording.title(combined), combined.roles
    if roles.splits:
        return f"{title}, overall and by {some_of([split.name for split in combined.splits], 6)}"
    if roles.by:
        subgroups = counted(len(combined.first.study.subgroups), "subgroup")
        return f"{title}, in {subgroups} of {listed(roles.by)}"
    return title


def _effects(combined: Combined) -> list[str]:
    """The leading one, and then any other that is clear somewhere. Each is one number a pair."""
    findings, gap = combined.first, combined.options.gap_effect
    candidates = dict.fromkeys([findings.leading_effect, gap, "slope_difference"])
    leading, *others = (n for n in candidates if n in findings and findings[n].estimate.ndim == 2)
    if combined.roles.splits:
        return [leading, *(name for name in others if interactions.is_clear(combined, name))]
    alpha = combined.options.alpha
    return [leading, *(name for name in others if (combined.adjusted(name) < alpha).any())]


def _without_shared_range(combined: Combined) -> Iterator[str]:
    if combined.options.gap_effect != "average_distance":
        return
    is_apart = combined.stacked(
        lambda own: ~own.overlaps & np.isfinite(own["average_distance"].pvalue)
    )
    datasets = np.flatnonzero(is_apart.any(1)).tolist()
    if datasets:
        pairs = np.flatnonzero(is_apart[datasets[0]]).tolist()
        yield (
            f"No average is given in {counted(len(datasets), many.unit_of(combined))}. In "
            f"{many.name_of(combined, datasets[0])}, "
            f"{gaps.no_shared_range(*combined.about(datasets[0]), pairs)}"
        )


def _shrinking(combined: Combined) -> Iterator[str]:
    study, df = combined.first.study, combined.stacked(lambda findings: findings.fit.df)
    has_few_df = (df < _FEW_DF).sum() > (df >= _FEW_DF).sum()
    if len(combined.roles.y) < _MANY_OUTCOMES or study.state.prior is not None:
        return
    if study.spec.family in ("poisson", "negative_binomial"):
        if np.median(combined.stacked(lambda findings: findings.rows_in_lines)) < _FEW_DF:
            yield (
                "With so few rows, models of counts miss many effects by default, and find many "
                f"false ones under {option('covariance', 'pooled')}. For sequencing reads, take "
                f"the logs of the counts per million, with {option('shrink_variances', True)} and "
                f"no {option('family')} or {option('exposure')}."
            )
    elif has_few_df:
        advice = combined.options.advise(shrink_variances=True)
        if advice == option("shrink_variances", True):
            yield (
                f"Each variance rests on only {np.nanmedian(df):g} degrees of freedom. For "
                f"outcomes of one kind, as genes are, {advice} borrows across them and gains power."
            )


def _share(count: int, total: int, unit: str) -> str:
    """Such as "3 of the 8 subgroups" or "neither subgroup"."""
    if total == 2 and count != 1:
        return f"both {unit}s" if count else f"neither {unit}"
    return f"{f'{count:,}' if count else 'none'} of the {counted(total, unit)}"


def _counts(combined: Combined) -> str:
    """How many datasets show a difference by themselves."""
    options, naming, unit = combined.options, combined.first.naming, many.unit_of(combined)
    n_compared = combined.stacked(lambda findings: findings.is_compared).sum()
    if not n_compared:
        return f"No {unit}'s {naming.line}s could all be compared."
    slopes = combined.adjusted("equal_slopes")
    n_slopes = int((slopes < options.alpha).sum())
    text = (
        f"After the {METHODS[options.correction]} adjustment, {naming.counted_slopes} in "
        f"{_share(n_slopes, n_compared, unit)}"
    )
    if 0 < n_slopes < n_compared:
        clearest = int(np.nanargmin(combined.log_pvalues(combined.result("equal_slopes"))))
        text += f", most clearly {many.name_of(combined, clearest)}"
    has_gap = np.isfinite(combined.effect(options.gap_effect).pvalue)
    if not has_gap.any():
        return f"{text}."
    n_gaps = int((has_gap & (combined.adjusted(options.gap_effect) < options.alpha)).any(1).sum())
    title = combined.first.by_name[options.gap_effect].title
    return f"{text}. The {title} is clear in {_share(n_gaps, has_gap.any(1).sum(), unit)}."


def _each_subgroup(combined: Combined) -> Iterator[str]:
    """A handful of subgroups are those that were of interest, and no sample of many."""
    for dataset in range(combined.n_datasets):
        yield f"In {many.name_of(combined, dataset)}: {' '.join(answer(*combined.about(dataset)))}"
    roles, compared = combined.roles, combined.first.naming.compared
    text = "These p-values are each for one subgroup."
    if roles.focal is None and (
        crossing := combined.options.advise(group=[*roles.by, *roles.compared], by=None)
    ):
        text += (
            f" To test whether {listed(roles.by)} changes the effect of {compared}, use {crossing}."
        )
    yield text


def _rejections(combined: Combined) -> Iterator[Block]:
    """Of few datasets, only the tests that the digest has nowhere else."""
    findings, options = combined.first, combined.options
    names = ["linearity", "potthoff_intercepts", "potthoff_slopes"]
    if combined.n_datasets > _MOST_ANSWERS:
        names[:0] = "equal_lines", "equal_slopes", options.gap_effect, "equal_variances"
    tests = {title: (p, combined.corrected(p)) for title, p in crossed.pvalues(combined).items()}
    for name in (name for name in names if name in findings):
        tests[findings.by_name[name].title] = combined.pvalues(name), combined.adjusted(name)
    rows = []
    for title, (p, adjusted) in tests.items():
        if n_tests := np.isfinite(p).sum():
            counts = n_tests, (adjusted < options.alpha).sum(), (p < options.alpha).sum()
            rows.append([title, *(f"{n:,}" for n in counts), f"{options.alpha * n_tests:,.1f}"])
    if rows:
        method = METHODS[options.correction]
        yield Heading(f"Rejections at {options.alpha:g}, after {method} adjustment and before")
        yield Table(["test", "tests", "adjusted", "unadjusted", "expected by chance"], rows)


class _EffectTable:
    """One effect over the datasets and pairs: ranked by its own p-value, or split by split."""

    def __init__(self, combined: Combined, name: str) -> None:
        self.combined, self.name, self.naming = combined, name, combined.first.naming
        self.effect, self.adjusted = combined.effect(name), combined.adjusted(name)
        self.alpha, self.is_one_pair = combined.options.alpha, combined.options.is_one_pair

    def blocks(self) -> Iterator[Block]:
        if np.isnan(self.effect.pvalue).all():
            return
        title = as_opening(self.combined.first.by_name[self.name].title)
        if self.is_one_pair:
            title += f": {self.naming.contrast(0)}"
        if not self.naming.scale.ratio:
            title += self.naming.in_units
        if self.combined.roles.splits:
            yield Heading(title, "effects")
            yield from self._by_split()
        else:
            yield Heading(f"{title}, from the smallest p-value", "effects")
            yield from self._ranked()

    def _header(self, first: str) -> list[str]:
        estimate = self.naming.scale.ratio or "estimate"
        return [first, "rows", estimate, f"{confidence(self.alpha)} interval", "adjusted p"]

    def _cells(self, dataset: int, pair: int) -> list[str]:
        findings, own = self.combined.about(dataset)
        effect, scale = take(self.effect, (dataset, pair)), self.naming.scale
        estimate, low, high = scale.shown(np.array([effect.estimate, effect.low, effect.high]))
        digits = scale.digits(effect.stderr)
        return [
            f"{findings.rows_of_pair(own, pair).sum():,}",
            number(estimate, digits),
            interval(low, high, digits),
            "-" if np.isnan(effect.pvalue) else pvalue(self.adjusted[dataset, pair]),
        ]

    def _ranked(self) -> Iterator[Block]:
        combined, p = self.combined, self.effect.pvalue
        n_found = int(np.isfinite(p).sum())
        order = np.argsort(combined.log_pvalues(self.effect).ravel(), kind="stable")
        has_regions = self.name == "average_distance" and methods.has_regions(combined)
        columns = (
            combined.dataset_columns if self.is_one_pair else [*combined.dataset_columns, "pair"]
        )
        header, rows = [*self._header(", ".join(columns)), "p"], []
        for dataset, pair in (
            divmod(int(i), p.shape[1]) for i in order[: min(n_found, _MOST_RANKED)]
        ):
            label = combined.label(dataset)
            if not self.is_one_pair:
                label += f", {self.naming.contrast(pair)}"
            rows.append([label, *self._cells(dataset, pair), pvalue(p[dataset, pair])])
            if has_regions:
                rows[-1].append(self._who_is_higher(dataset))
        if has_regions:
            header.append(f"higher at which {listed(combined.roles.x)}")
        yield Table(header, rows, 1, has_regions)
        if n_found > len(rows):
            yield f"{n_found - len(rows):,} more are in the table of pairs."

    def _who_is_higher(self, dataset: int) -> str:
        """Where both have data."""
        findings, own = self.combined.about(dataset)
        [coverage], names = findings.coverage(own, 0), findings.naming.pair(0)
        claims = [
            f"{names[part.sign > 0]} {wording.where_text(part, coverage)}"
            for part in findings.shared_stretches(own, 0)
        ]
        return "; ".join(claims) or "-"

    def _by_split(self) -> Iterator[Block]:
        """Several outcomes or pairs show only the levels of the splits that matter to them."""
        combined, tests = self.combined, self.combined.interaction(self.name)
        n_outcomes, n_pairs = tests.pvalue.shape[1:]
        cases = list(itertools.product(range(n_outcomes), range(n_pairs)))
        is_shown = (tests.adjusted < self.alpha) | (len(cases) == 1)
        if len(cases) > MAX_ROWS:
            cases.sort(key=lambda case: (not is_shown[:, *case].any(), self.adjusted[case]))
        rows = []
        for outcome, pair in cases:
            name = interactions.case_of(combined, outcome, pair) or "whole table"
            rows.append([name, *self._cells(outcome, pair), "", ""])
            for place in np.flatnonzero(is_shown[:, outcome, pair]):
                split, pvalues = combined.splits[place], (p[place, outcome, pair] for p in tests)
                rows.append([f"by {split.heading}", "", "", "", "", *map(pvalue, pvalues)])
                for subgroup, level in split.levels.items():
                    cells = self._cells(subgroup * n_outcomes + outcome, pair)
                    rows.append([f"- {level}", *cells, "", ""])
        table = Table([*self._header("subgroup"), "interaction p", "adjusted"], rows)
        yield from first_rows(table, "pairs", len(rows) if len(cases) == 1 else MAX_ROWS)
