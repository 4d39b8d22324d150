"""Which of a formula's terms name the lines that are compared. The others are its controls."""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from jaxreg._core.text import listed, option, option_with_list
from jaxreg._core.types import Label
from jaxreg._tables.formulas.terms import EXAMPLE, Formula, Term, Variable, text_of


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
