"""From a formula and a table to the call by keywords that fits the same model."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from jaxreg._core.text import listed, option
from jaxreg._core.types import Label
from jaxreg._tables.columns import NativeColumn
from jaxreg._tables.formulas.comparison import Chosen, comparison_in, controls_in, is_among
from jaxreg._tables.formulas.terms import Term, Variable, parsed
from jaxreg._tables.formulas.values import Columns, Evaluator
from jaxreg._tables.frames import require_columns
from jaxreg._tables.roles import names_of
from jaxreg._tables.sources import Source, Sources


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
