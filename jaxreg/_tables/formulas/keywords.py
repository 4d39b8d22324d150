"""From a formula and a table to the call by keywords that fits the same model.

Some of its terms name the lines that are compared. The others are its controls.
"""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jaxreg._core.text import listed, option, option_with_list
from jaxreg._core.types import Label
from jaxreg._tables.columns import NativeColumn
from jaxreg._tables.formulas.terms import EXAMPLE, Formula, Term, Variable, parsed, text_of
from jaxreg._tables.formulas.values import Columns, Evaluator
from jaxreg._tables.frames import require_columns
from jaxreg._tables.roles import names_of
from jaxreg._tables.sources import Source, Sources


class Chosen(NamedTuple):
    """The keywords that settle an ambiguous formula. Any may be empty."""

    x: tuple[Label, ...]
    group: tuple[Label, ...]
    focal: tuple[Label, ...]


def is_among(variable: Variable, names: Collection[Label]) -> bool:
    return variable.text in names or (variable.labels is not None and variable.labels in names)


class Comparison(NamedTuple):
    x: Term
    group: Term = ()
    focal: Term = ()
    is_parallel: bool = False

    def suits(self, chosen: Chosen) -> bool:
        return all(
            len(own) == len(names) and all(is_among(variable, names) for variable in own)
            for own, names in zip(self, chosen)
            if names and isinstance(own, tuple)
        )

    def in_order(self, chosen: Chosen) -> "Comparison":
        """The order of a keyword's names counts: the pairs are of the last factor."""

        def ordered(own: Term, names: tuple[Label, ...]) -> Term:
            named = (variable for name in names for variable in own if is_among(variable, [name]))
            return tuple(named) or own

        return self._replace(x=ordered(self.x, chosen.x), group=ordered(self.group, chosen.group))

    def has(self, term: Term) -> bool:
        """Whether its lines take in this term."""
        others = set(term) - {*self.group, *self.focal}
        if self.is_parallel and len(term) > 1:
            return not others
        return len(others) <= 1 and others <= set(self.x)


def _largest(terms: Iterable[Term]) -> list[Term]:
    """Those that are no part of another."""
    distinct = list({frozenset(term): term for term in terms}.values())
    return [term for term in distinct if not any(set(term) < set(other) for other in distinct)]


def _separate_lines(formula: Formula, factors: Collection[Variable]) -> Iterator[Comparison]:
    """As in y ~ x * group. Each group needs an intercept of its own too."""
    numbers = [variable for variable in formula.predictors if variable not in factors]

    def with_slopes(group: Term) -> Term:
        return tuple(x for x in numbers if formula.has(x, *group))

    groups = (term for term in formula.terms if set(term) <= set(factors) and with_slopes(term))
    return (Comparison(with_slopes(group), group) for group in _largest(groups))


def _moderations(
    formula: Formula, factors: Collection[Variable], chosen: Chosen
) -> Iterator[Comparison]:
    """As in y ~ x * focal."""
    for term in formula.terms:
        if len(term) == 2 and all(formula.has(part) and part not in factors for part in term):
            is_swapped = is_among(term[0], chosen.focal) or is_among(term[1], chosen.x)
            x, focal = term[::-1] if is_swapped else term
            yield Comparison((x,), focal=(focal,))


def _parallel_lines(
    formula: Formula, factors: Collection[Variable], chosen: Chosen
) -> Iterator[Comparison]:
    """As in y ~ x + group."""
    numbers = [x for x in formula.predictors if x not in factors and formula.has(x)]
    named = tuple(x for x in numbers if is_among(x, chosen.x))
    for group in _largest(term for term in formula.terms if set(term) <= set(factors)):
        for x in [named] if named else [(x,) for x in numbers]:
            yield Comparison(x, group, is_parallel=True)


def _ambiguous(candidates: list[Comparison]) -> ValueError:
    settling = []
    for role in ("group", "focal", "x"):
        choices = dict.fromkeys(getattr(candidate, role) for candidate in candidates)
        if len(choices) > 1:
            settling.append(" or ".join(_as_keyword(role, variables) for variables in choices))
        if len(choices) == len(candidates):
            break
    return ValueError(
        f"The formula holds more than one comparison of lines. Add {', and '.join(settling)}. "
        "Its other terms are then controls."
    )


def _as_keyword(role: str, variables: Term) -> str:
    return option_with_list(role, [variable.labels or variable.text for variable in variables])


def comparison_in(formula: Formula, factors: Collection[Variable], chosen: Chosen) -> Comparison:
    """An interaction with a factor comes first, then one of two numbers, and then none."""
    for kind in (
        _separate_lines(formula, factors),
        _moderations(formula, factors, chosen),
        _parallel_lines(formula, factors, chosen),
    ):
        candidates = [candidate for candidate in kind if candidate.suits(chosen)]
        if len(candidates) > 1:
            raise _ambiguous(candidates)
        if candidates:
            return candidates[0].in_order(chosen)
    given = [option(role) for role, names in chosen._asdict().items() if names]
    with_keywords = f" that agree with {listed(given)}" if given else ""
    raise ValueError(
        f'The formula compares no lines{with_keywords}. Write "{EXAMPLE}" for a line in each '
        'group, or "y ~ x + group" for parallel lines. x must hold numbers, and a group that is '
        "coded by numbers is written C(group)."
    )


def controls_in(formula: Formula, comparison: Comparison) -> list[Term]:
    if comparison.focal and not formula.has_intercept:
        raise ValueError("The lines need an intercept. Leave the 0 or the -1 out of the formula.")
    compared = *comparison.group, *comparison.focal
    controls = [term for term in formula.terms if not comparison.has(term)]
    for term in controls:
        used = {name for variable in term for name in variable.columns}
        if shared := [variable.text for variable in compared if used & set(variable.columns)]:
            raise ValueError(
                f"The term {text_of(term)} would change the effect of {listed(shared)}, which is "
                'what is compared, so it cannot be a control. Leave it out; or write "(x + z) * '
                'group" for a second covariate, or "x * other * group" for a second factor.'
            )
    return controls


class _Namer:
    """It gives each variable its columns' names, and keeps those that the table lacks."""

    def __init__(self, evaluator: Evaluator, factors: list[Variable]) -> None:
        self._evaluator, self._factors = evaluator, factors
        self.made = Columns()

    def _kept(self, columns: Columns) -> list[str]:
        self.made |= columns
        return list(columns)

    def _names(self, variable: Variable) -> list[str]:
        if variable.is_column:
            return [variable.text]
        if variable.labels and self._evaluator.holds_labels(variable.labels):
            return [variable.labels]
        return self._kept(self._evaluator.columns_of(variable))

    def single(self, variable: Variable) -> str:
        name, *others = self._names(variable)
        if others:
            raise ValueError(
                f"{variable.text} makes several columns, which only a control may. For a curve in "
                f"x, write x alone, with {option('curve', 'quadratic', 'cubic', 'spline')}."
            )
        return name

    def group(self, variable: Variable) -> str:
        """A group's numbers are labels in any case."""
        return variable.labels or self.single(variable)

    def control(self, term: Term) -> list[str]:
        if len(term) == 1:
            return self._names(term[0])
        return self._kept(self._evaluator.product(term, self._factors))


def _with_columns(source: Source, made: Mapping[Label, NativeColumn]) -> Source:
    """A lazy table is then read whole, since its engine cannot make them."""

    def columns(names: Sequence[Label]) -> list[NativeColumn]:
        stored = iter(source.columns([name for name in names if name not in made]))
        return [made[name] if name in made else next(stored) for name in names]

    def first_rows(names: Sequence[Label], n_rows: int) -> list[NativeColumn]:
        stored = iter(source.heads([name for name in names if name not in made], n_rows))
        return [made[name][:n_rows] if name in made else next(stored) for name in names]

    return source._replace(
        names=[*made, *(name for name in source.names if name not in made)],
        columns=columns,
        block=lambda names: None if made.keys() & set(names) else source.block(names),
        first_rows=first_rows,
        lazy=None,
    )


def as_keywords(
    text: str, sources: Sources, given: Mapping[str, Any]
) -> tuple[Sources, dict[str, Any]]:
    """The table with any new columns, and the arguments of `analyze` that the formula sets."""
    formula = parsed(text)
    for name in ("y", "x_per_outcome"):
        if given[name] is not None and given[name] is not False:
            raise ValueError(f"The formula names the outcome and its x. Leave out {option(name)}.")
    source = sources.only or next(sources.tables, None)
    if source is None:
        raise ValueError("The table is empty.")
    require_columns(source, formula.columns)

    chosen = Chosen(*(names_of(role, given[role], source.names) for role in Chosen._fields))
    evaluator = Evaluator(formula, source)
    if not sources.is_stream and source.lazy is None:
        for name in dict.fromkeys(name for v in formula.predictors for name in v.columns):
            evaluator.require_values(name)
    factors = [v for v in formula.predictors if is_among(v, chosen.group) or evaluator.is_factor(v)]
    comparison, namer = comparison_in(formula, factors, chosen), _Namer(evaluator, factors)
    outcomes = list(map(namer.single, formula.outcomes))
    controls = [name for term in controls_in(formula, comparison) for name in namer.control(term)]
    adjust = names_of("adjust", given["adjust"], source.names)
    keywords = {
        "y": outcomes if len(outcomes) > 1 else outcomes[0],
        "x": list(map(namer.single, comparison.x)),
        "group": list(map(namer.group, comparison.group)),
        "focal": next(map(namer.single, comparison.focal), None),
        "adjust": list(dict.fromkeys([*controls, *adjust])),
        "parallel": given["parallel"] or comparison.is_parallel,
        "is_additive": comparison.is_parallel,
    }
    if sources.only is not None:
        made = dict[Label, NativeColumn](namer.made.items())
        return Sources.of_one(_with_columns(source, made) if made else source), keywords
    if namer.made:
        raise ValueError(
            "A stream's tables are read one at a time, and a transformation may need all the "
            f"rows. Make {listed(namer.made)} a column of each table, and name that."
        )
    return sources._replace(tables=itertools.chain([source], sources.tables)), keywords
