"""The columns that a formula's transformations and products make.

Only the formula's own text is code. A value is missing just where one that it is made from is.
"""

import itertools
from collections.abc import Callable
from functools import cache
from typing import TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from jaxreg._core.dates import as_days
from jaxreg._core.text import counted, label_text, listed, option
from jaxreg._tables.columns import as_column, is_factor, labels_of, numbers_of, times_of
from jaxreg._tables.formulas.terms import AS_FACTOR, Formula, Term, Variable
from jaxreg._tables.labels import is_missing
from jaxreg._tables.sources import Source

Values: TypeAlias = np.ndarray | pd.Categorical
Columns = dict[str, Values]
"""By the names that the report gives them."""


def _as_factor(values: pd.Series, *coding: object, **named_coding: object) -> pd.Categorical:
    if coding or named_coding:
        raise ValueError(f"C() takes just a column. To choose a level, use {option('reference')}")
    return pd.Categorical(values)


def _quoted(name: str) -> None:
    raise ValueError(f"Write the name in backticks, as `{name}`")


_FUNCTIONS = TRANSFORMS | dict.fromkeys(AS_FACTOR, _as_factor) | {"Q": _quoted}


class Evaluator:
    """Of one formula, on one table."""

    def __init__(self, formula: Formula, source: Source) -> None:
        self._formula, self._source = formula, source
        self._stored = cache(lambda name: as_column(name, source.columns([name])[0]))
        self._column: Callable[[str], pd.Series] = cache(self._read)
        self.columns_of: Callable[[Variable], Columns] = cache(self._evaluated)
        """One column, unless it is a basis such as poly(x, 2)."""

    def require_values(self, name: str) -> None:
        """Without any, a column does not show whether it is a group or a number."""
        column = self._stored(name)
        values = column if isinstance(column, np.ndarray) else column.drop_nulls()
        if all(map(is_missing, values)):
            raise ValueError(f"Column {name!r} has no values. Check that the table was read whole.")

    def holds_labels(self, name: str) -> bool:
        if self._source.lazy is not None:
            return self._source.lazy.is_text(name) or self._source.lazy.is_boolean(name)
        column = self._stored(name)
        is_boolean = column.dtype == (bool if isinstance(column, np.ndarray) else nw.Boolean)
        return bool(is_boolean) or is_factor(name, column)

    def is_factor(self, variable: Variable) -> bool:
        if variable.is_column or variable.labels:
            return bool(variable.labels) or self.holds_labels(variable.text)
        return any(isinstance(a, pd.Categorical) for a in self.columns_of(variable).values())

    def _read(self, name: str) -> pd.Series:
        column = self._stored(name)
        if (times := times_of(column)) is not None:
            return pd.Series(times)
        if not is_factor(name, column):
            return pd.Series(numbers_of(name, column))
        return pd.Series(self._categories(name))

    def _categories(self, name: str) -> pd.Categorical:
        labels = labels_of(name, self._stored(name))
        values = pd.Categorical.from_codes(labels.codes, pd.Index(labels.levels, object))
        declared = [level for level in labels.declared or () if level in labels.levels]
        return values.set_categories(declared or values.categories.sort_values())

    def _evaluated(self, variable: Variable) -> Columns:
        if variable.labels:
            return {variable.text: self._categories(variable.labels)}
        if not variable.columns and not variable.text.startswith("Q("):
            raise ValueError(f"The formula's {variable.text} uses no column.")
        used = pd.DataFrame({name: self._column(name) for name in variable.columns})
        complete = used.dropna()
        try:
            with np.errstate(all="ignore"):
                found = self._result(variable, complete)
        except Exception as error:  # The formula is the user's code, and may raise anything.
            raise ValueError(
                f"The formula's {variable.text} cannot be evaluated: {error}. A column's name "
                "needs backticks if it has a space or a dot."
            ) from None
        for name in found:
            self._refuse_lost_rows(variable, found[name])
        names = [f"{variable.text}[{i + 1}]" for i in range(found.shape[1])]
        names = names if len(names) > 1 else [variable.text]
        return {new: _values(found[old], used.index) for new, old in zip(names, found)}

    def _result(self, variable: Variable, complete: pd.DataFrame) -> pd.DataFrame:
        if variable.is_column:
            return complete
        columns = {name: complete[name] for name in variable.columns}
        result = stateful_eval(variable.text, _FUNCTIONS | columns, None, None, None)
        result = getattr(result, "__wrapped__", result)
        return pd.DataFrame(result, index=complete.index)

    def _refuse_lost_rows(self, variable: Variable, values: pd.Series) -> None:
        is_lost = values.isna() | values.isin([-np.inf, np.inf])
        if variable.is_column or not is_lost.any():
            return
        row, places = int(values.index[is_lost][0]), self._source.places
        where = places.of(row) if places else f"row {row} (from 0)"
        given = listed(
            f"{name} = {label_text(self._column(name)[row])}" for name in variable.columns
        )
        raise ValueError(
            f"The formula's {variable.text} has no finite value in "
            f"{counted(int(is_lost.sum()), 'row')}, such as {where}, where {given}. Change the "
            "transformation, or filter those rows out first."
        )

    def product(self, term: Term, factors: list[Variable]) -> Columns:
        """As in R, a factor loses its first level if the product of the others is a term too."""
        each = []
        for variable in term:
            if variable not in factors:
                each.append({n: _as_numbers(a) for n, a in self.columns_of(variable).items()})
                continue
            has_rest = self._formula.has(*(other for other in term if other != variable))
            each.append(self._indicators(variable, first=int(has_rest)))
        return {
            ":".join(names): np.prod([own[name] for own, name in zip(each, names)], 0)
            for names in itertools.product(*each)
        }

    def _indicators(self, variable: Variable, first: int) -> dict[str, np.ndarray]:
        [values] = self.columns_of(variable).values()
        labels = pd.Categorical(values)
        return {
            f"{variable.text}[{label_text(level)}]": np.where(
                labels.isna(), np.nan, labels == level
            )
            for level in labels.categories[first:]
        }


def _values(found: pd.Series, rows: pd.Index) -> Values:
    """In all the table's rows."""
    if found.dtype.kind in "iuf":
        return found.reindex(rows).to_numpy(float)
    if found.dtype.kind in "mM":
        return found.reindex(rows).to_numpy()
    return pd.Categorical(found.astype("category").reindex(rows))


def _as_numbers(values: Values) -> np.ndarray:
    array = np.asarray(values)
    return as_days(array) if array.dtype.kind in "mM" else array
