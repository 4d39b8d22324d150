"""A formula's outcomes and terms, before any table is read."""

import re
from typing import NamedTuple

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.utils.variables import Variable as Name
from formulaic.utils.variables import get_required_variables

from jaxreg._core.text import option

EXAMPLE = "y ~ x * group + control"
AS_FACTOR = "C", "factor"
"""The functions that make labels of numbers."""
_NOT_COLUMNS = "np", "contr", "str", "int", "float", "bool"
_MARKS = re.compile(r"\x1b\[[0-9;]*m|[⧛⧚]")
"""By which formulaic colours the place of an error."""


class Variable(NamedTuple):
    """A column, or a transformation of columns."""

    text: str
    columns: tuple[str, ...]
    is_column: bool

    @property
    def labels(self) -> str | None:
        """The column that it takes as labels, if it does no more than that."""
        forms = (
            f"{f}({q}{name}{q})" for f in AS_FACTOR for q in ("", "`") for name in self.columns
        )
        return self.columns[0] if not self.is_column and self.text in forms else None


Term = tuple[Variable, ...]
"""The product of these."""


def text_of(term: Term) -> str:
    return ":".join(variable.text for variable in term)


class Formula(NamedTuple):
    outcomes: tuple[Variable, ...]
    terms: tuple[Term, ...]
    has_intercept: bool

    @property
    def predictors(self) -> list[Variable]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term))

    @property
    def columns(self) -> list[str]:
        variables = *self.outcomes, *self.predictors
        return list(dict.fromkeys(name for variable in variables for name in variable.columns))

    def has(self, *variables: Variable) -> bool:
        """Whether their product is a term."""
        return set(variables) in map(set, self.terms)


def _variable(factor: Factor) -> Variable:
    if factor.eval_method == Factor.EvalMethod.LITERAL:
        raise ValueError(f"To multiply a term by {factor.expr}, write I({factor.expr} * x).")
    if factor.eval_method == Factor.EvalMethod.LOOKUP:
        return Variable(factor.expr, (factor.expr,), is_column=True)
    names = get_required_variables(factor.expr)
    values = {name for name in names if Name.Role.VALUE in name.roles}
    with_methods = {name.root for name in names - values if "." in name}
    columns = (str(name) for name in values | with_methods if name.root not in _NOT_COLUMNS)
    return Variable(factor.expr, tuple(sorted(columns)), is_column=False)


def _bars_error(text: str) -> ValueError:
    return ValueError(
        f"The formula {text!r} has a bar, and its clusters are named apart. Leave that part out. "
        f"For (1 | id), use {option('cluster', 'id')} with {option('random', 'intercept')}; for "
        f"(x | id), the same with {option('random', 'slope')}; and for fixed effects, "
        f"{option('absorb', 'id')}."
    )


def parsed(text: str) -> Formula:
    if not isinstance(text, str):
        raise TypeError(
            f'formula must be text such as "{EXAMPLE}", got {type(text).__name__}. Columns are '
            "otherwise named by keyword, as in y=, x= and group=."
        )
    try:
        formula = formulaic.Formula(text)
    except (FormulaicError, SyntaxError) as error:
        if "Operator `|`" in str(error):
            raise _bars_error(text) from None
        cause = _MARKS.sub("", str(error)).partition("\n")[0]
        if "`.` operator" in cause:
            cause = "Name each column in place of the dot."
        raise ValueError(f"The formula {text!r} cannot be read. {cause}") from None
    left, right = getattr(formula, "lhs", ()), getattr(formula, "rhs", ())
    if left and (isinstance(left, tuple) or isinstance(right, tuple)):
        raise _bars_error(text)
    if not left or any(len(term.factors) > 1 for term in left):
        raise ValueError(f'A formula starts with its outcome, as in "{EXAMPLE}"; got {text!r}.')
    terms = [term for term in right if term != "1"]
    return Formula(
        outcomes=tuple(_variable(term.factors[0]) for term in left),
        terms=tuple(tuple(map(_variable, term.factors)) for term in terms),
        has_intercept=len(terms) < len(right),
    )
