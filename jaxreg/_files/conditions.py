"""`--where`: the rows that meet a condition in SQL.

Polars parses the condition by itself, so no column's name or cell is ever part of a query.
"""

import polars as pl

from jaxreg._files.cells import Cells
from jaxreg._files.headers import positions
from jaxreg._files.hints import Hints
from jaxreg._files.values import as_numbers_or_text
from jaxreg._tables.sources import FromFile, LeftOut, Places

_QUOTING = "Put text in single quotes, and a name with spaces in double quotes."


def parsed(where: str) -> pl.Expr:
    try:
        return pl.sql_expr(where)
    except pl.exceptions.PolarsError as error:
        raise ValueError(
            f"--where takes a condition in SQL, such as \"dose > 0 AND arm <> 'sham'\". {_QUOTING} "
            f"Polars says: {str(error).splitlines()[0]}"
        ) from None


def tested_columns(where: str | None) -> list[str]:
    names = [] if where is None else parsed(where).meta.root_names()
    if where is not None and not names:
        raise ValueError(f"--where names no column. {_QUOTING}")
    return list(dict.fromkeys(names))


def condition(where: str, tested: pl.LazyFrame) -> pl.Expr:
    """On a table of its `tested_columns`. As in SQL, a row that lacks a value does not meet it."""
    expression, schema = parsed(where), tested.collect_schema()
    try:
        dtype = tested.head(1).select(expression).collect().dtypes[0]
    except pl.exceptions.PolarsError as error:
        kinds = ", ".join(f"{name!r} holds {dtype}" for name, dtype in schema.items())
        raise ValueError(
            f"--where cannot be applied where {kinds}. Write a date as DATE '2024-01-31', and name "
            f"text among numbers with --missing. Polars says: {str(error).splitlines()[0]}"
        ) from None
    if dtype != pl.Boolean:
        raise ValueError(f"--where must be true or false in each row, and {where!r} is not.")
    return expression.fill_null(False)


def meets(where: str, cells: Cells, hints: Hints) -> pl.Series:
    """`cells` are those of its `tested_columns`."""
    tested = pl.DataFrame([as_numbers_or_text(cells, name, hints) for name in cells.columns])
    try:
        return tested.select(condition(where, tested.lazy())).to_series()
    except pl.exceptions.PolarsError as error:
        raise ValueError(f"--where failed: {str(error).splitlines()[0]}") from None


def filtered(file: FromFile, where: str, hints: Hints) -> FromFile:
    """For a table that has been given another shape, whose new columns the condition may name."""
    table, names = file.table, tested_columns(where)
    columns = dict(zip(names, map(table.to_series, positions(table.columns, names))))
    noun, lines, origins = file.places or Places("row", pl.int_range(table.height, eager=True) + 1)
    is_kept = meets(where, Cells(columns, lines), hints)
    origins = {name: column.filter(is_kept) for name, column in origins.items()}
    places = file.places and Places(noun, lines.filter(is_kept), origins)
    return FromFile(table.filter(is_kept), places, LeftOut(where, int((~is_kept).sum())))
