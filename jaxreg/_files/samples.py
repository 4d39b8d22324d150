"""A matrix with its variables in rows, such as genes, joined to a sheet of its samples."""

from collections import Counter
from collections.abc import Sequence

import polars as pl

from jaxreg._core.checks import unknown
from jaxreg._core.text import counted, some_of
from jaxreg._files.headers import folded, names_fitting, positions
from jaxreg._files.hints import Hints
from jaxreg._files.notation import looks_like_a_value
from jaxreg._files.reading import in_memory, read_table

_MOST_LISTED = 40


def _quoted(names: Sequence[str], most: int = _MOST_LISTED) -> str:
    return some_of(list(map(repr, names)), most)


def _as_text(path: str, hints: Hints) -> dict[str, list[str]]:
    """All the sheet's columns. The groups' name finds its header."""

    def every_column(hints: Hints, header: Sequence[str]) -> Hints:
        uses = Counter(filter(None, (cell.strip() for cell in header)))
        return hints._replace(numbers=(), labels=tuple(name for name in uses if uses[name] == 1))

    names = tuple(hints.columns)
    raw = hints.without(names)._replace(header_names=names, on_header=every_column, is_raw=True)
    sheet = in_memory(read_table(path, raw._replace(note=lambda _: None)))
    return {column.name: _names(column) for column in sheet}


def _names(column: pl.Series) -> list[str]:
    return [(name or "").strip() for name in column.alias("").cast(pl.String)]


def _key_column(sheet: dict[str, list[str]], header: Sequence[str]) -> str:
    """The sheet's column that has the most of the matrix's column names."""
    known = set(map(folded, header[1:])) - {""}
    scores = {name: len(known & set(map(folded, values))) for name, values in sheet.items()}
    best, *ties = (name for name in sheet if scores[name] == max(scores.values()))
    if not scores[best]:
        raise ValueError(
            f"No column of --samples has the names of the matrix's columns, which are "
            f"{_quoted(header, 6)}. The sheet needs a row for each sample, with its name."
        )
    for other in (name for name in ties if sheet[name] != sheet[best]):
        raise ValueError(
            f"In --samples, the columns {best!r} and {other!r} could each name the samples, and "
            "they differ. Remove one."
        )
    return best


def read_with_samples(
    matrix_path: str, sheet_path: str, hints: Hints, factors: tuple[str, ...]
) -> tuple[pl.DataFrame, list[str]]:
    """A row for each sample that both have, and the names of its columns that are the matrix's.

    Patterns stand only for those.
    """
    of_sheet = hints._replace(
        patterns=(),
        note=lambda message: hints.note(f"In --samples: {message}"),
        encoding=None,
        delimiter=None,
        sheet=None,
        skip_rows=0,
    )
    try:
        as_text = _as_text(sheet_path, of_sheet)
    except ValueError as error:
        raise ValueError(f"In --samples: {error}") from None
    variables, matrix, key = _read_matrix(matrix_path, hints, as_text)
    in_sheet = set(map(folded, as_text))
    named = [name for name in hints.columns if folded(name) not in in_sheet]
    in_matrix = set(map(folded, variables))
    for name in (name for name in named if folded(name) not in in_matrix):
        raise unknown("column", name, [*as_text, *variables])
    of_sheet = of_sheet.without(named)
    sheet = in_memory(
        read_table(sheet_path, of_sheet._replace(labels=(*of_sheet.labels, key)), factors)
    )
    rows, samples = _matched(_names(sheet[key]), matrix.columns, hints)
    for pattern in hints.patterns:
        if not (fitting := names_fitting(pattern, variables)):
            raise ValueError(
                f"No row of the matrix fits {pattern!r}. Its first column must name the rows, and "
                f"has {_quoted(variables, 6) if variables else 'nothing'}."
            )
        named += fitting
    chosen = _rows_of(list(dict.fromkeys(named)), variables)
    values = matrix[:, samples].cast(pl.Float64).to_numpy()[list(chosen.values())]
    kept = [column.alias("").gather(rows).alias(column.name) for column in sheet]
    for name in chosen.keys() & set(hints.columns) & set(sheet.columns):
        raise ValueError(f"{name!r} is a row of the matrix and a column of --samples. Rename one.")
    kept = [column for column in kept if column.name not in chosen]
    return pl.DataFrame([*kept, *map(pl.Series, chosen, values)]), list(chosen)


def _read_matrix(
    path: str, hints: Hints, sheet: dict[str, list[str]]
) -> tuple[list[str], pl.DataFrame, str]:
    """Its rows' names, the columns that the sheet has, and the sheet's column that names those."""
    key, unmatched = "", list[str]()

    def known_samples(hints: Hints, header: Sequence[str]) -> Hints:
        nonlocal key, unmatched
        first, *others = (cell.strip() for cell in header)
        key = _key_column(sheet, header)
        known, others = set(map(folded, sheet[key])), list(filter(None, others))
        unmatched = [name for name in others if folded(name) not in known]
        samples = tuple(name for name in others if folded(name) in known)
        return hints._replace(numbers=samples, labels=(first,))

    distinct = (name for own in sheet.values() if 2 * len(set(own)) > len(own) for name in own)
    of_matrix = hints.without(hints.columns)._replace(
        patterns=(),
        wants_others=False,
        has_groups=False,
        similar_labels="keep",
        header_names=tuple(name for name in distinct if name and not looks_like_a_value(name)),
        on_header=known_samples,
    )
    *samples, names = in_memory(read_table(path, of_matrix))
    for column in (c for c in samples if not (c.dtype.is_numeric() or c.dtype == pl.Null)):
        raise ValueError(f"Expected numbers, but the matrix's column {column.name!r} holds none.")
    if unmatched:
        hints.note(
            f"Left out {counted(len(unmatched), 'column')} of the matrix that --samples lacks: "
            f"{_quoted(unmatched)}."
        )
    if n_unnamed := (variables := _names(names)).count(""):
        hints.note(f"Left out {counted(n_unnamed, 'row')} of the matrix without a name.")
    return variables, pl.DataFrame(samples), key


def _matched(
    in_sheet: list[str], in_matrix: list[str], hints: Hints
) -> tuple[list[int], list[int]]:
    """The positions of the samples that both have, in each."""
    known = set(map(folded, in_matrix))
    rows = [row for row, name in enumerate(in_sheet) if folded(name) in known]
    columns = positions(in_matrix, [in_sheet[row] for row in rows])
    for column, uses in Counter(columns).items():
        if uses > 1:
            raise ValueError(f"--samples has {uses} rows for {in_matrix[column]!r}. Keep one.")
    for column in set(range(len(in_matrix))) - set(columns):
        raise ValueError(f"Two columns of the matrix are called {in_matrix[column]!r}. Rename one.")
    if lacking := [name for name in in_sheet if folded(name) not in known]:
        hints.note(
            f"Left out {counted(len(lacking), 'sample')} of --samples that the matrix lacks: "
            f"{_quoted(lacking)}."
        )
    return rows, columns


def _rows_of(names: list[str], variables: list[str]) -> dict[str, int]:
    uses = Counter(variables)
    if repeated := [name for name in names if uses[name] > 1]:
        raise ValueError(
            f"Several rows of the matrix are called {_quoted(repeated, 6)}. Give each row a name "
            "of its own in the first column."
        )
    return dict(zip(names, positions(variables, names)))
