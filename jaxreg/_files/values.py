"""From cells of text to numbers and labels, refusing to guess where a guess could be wrong."""

import re
from collections import defaultdict

import polars as pl

from jaxreg._files.grids import Cells, folded
from jaxreg._files.hints import Hints

_OTHER = {".": ",", ",": "."}


def _without_missing(column: pl.Series, hints: Hints) -> pl.Series:
    tokens = ["", *(token.lower() for token in hints.missing)]
    missing = column.str.strip_chars().str.to_lowercase().is_in(tokens).fill_null(False)
    return column.set(missing, None) if missing.any() else column


def _as_numbers(column: pl.Series, decimal: str) -> pl.Series:
    """Null where a cell is not a number in this style."""
    text = column.str.strip_chars().str.replace("\u2212", "-", literal=True)
    thousands = f"[{_OTHER[decimal]} '\u2019\u00a0\u202f]"
    whole = rf"([1-9]\d{{0,2}}({thousands}\d{{3}})+|\d*)"
    pattern = rf"(?i)^[+-]?({whole}([{decimal}]\d*)?(e[+-]?\d+)?|inf(inity)?)$"
    plain = text.str.replace_all(thousands, "").str.replace(decimal, ".", literal=True)
    return pl.select(
        pl.when(text.str.contains(pattern)).then(plain.cast(pl.Float64, strict=False))
    ).to_series()


def _cell(cells: Cells, name: str, where: pl.Series) -> str:
    row = where.fill_null(False).arg_max() or 0
    return f"line {cells.lines[row]} of column {name!r} is {cells.columns[name][row][:60]!r}"


def _is_factor(cells: Cells, name: str, text: pl.Series) -> bool:
    if text.str.strip_chars().str.contains(r"^0\d+$").any():
        return True
    words = text.is_not_null() & _as_numbers(text, ".").is_null() & _as_numbers(text, ",").is_null()
    if 0 < words.sum() < text.count():
        raise ValueError(
            f"A control mixes numbers and text: {_cell(cells, name, words)}. Pass it as --factor "
            "if it holds labels, or name that text with --missing."
        )
    return bool(words.any())


def _decimal_mark(
    cells: Cells, texts: dict[str, pl.Series], read: dict[str, dict[str, pl.Series]]
) -> str:
    """One mark for the whole file: the one that reads more of its numbers."""
    point, comma = (sum(column.count() for column in read[mark].values()) for mark in ".,")
    if point != comma:
        return "." if point > comma else ","
    for name, text in texts.items():
        differs = read["."][name] != read[","][name]
        # Only files with semicolons are likely to use a point for thousands.
        unclear = (
            differs if cells.delimiter == ";" else differs & text.str.contains(",", literal=True)
        )
        if unclear.any():
            raise ValueError(
                f"The decimal mark is unclear: {_cell(cells, name, unclear)}, where the mark could "
                "separate decimals or thousands. Pass --decimal point or --decimal comma."
            )
    return "."


def _numbers(cells: Cells, texts: dict[str, pl.Series], hints: Hints) -> dict[str, pl.Series]:
    exact = {}
    if cells.exact is not None:
        for name, text in texts.items():
            is_number = (text.cast(pl.Float64, strict=False) - cells.exact[name]).abs() < 1e-8 * (
                1 + cells.exact[name].abs()
            )
            exact[name] = pl.select(pl.when(is_number).then(cells.exact[name])).to_series()
            texts[name] = pl.select(pl.when(exact[name].is_null()).then(text)).to_series()
    read = {
        mark: {name: _as_numbers(text, mark) for name, text in texts.items()}
        for mark in hints.decimal or ".,"
    }
    mark = hints.decimal or _decimal_mark(cells, texts, read)
    for name, text in texts.items():
        if (bad := text.is_not_null() & read[mark][name].is_null()).any():
            other_style = _as_numbers(text.filter(bad).head(1), _OTHER[mark]).count()
            mend = (
                "The file must keep to one decimal mark; see --decimal."
                if other_style
                else "Correct it, or name it with --missing."
            )
            raise ValueError(f"Expected a number, but {_cell(cells, name, bad)}. {mend}")
    return {
        name: exact[name].fill_null(column) if exact else column
        for name, column in read[mark].items()
    }


def _natural(label: str) -> tuple[int, float, str]:
    is_number = re.fullmatch(r"[+-]?\d+(\.\d+)?", label)
    return (0, float(label), label) if is_number else (1, 0, label)


def _labels(name: str, raw: pl.Series, hints: Hints) -> pl.Series:
    """Text stays text, so 007 keeps its zeros; labels that are numbers still sort as numbers."""
    column = _without_missing(raw, hints)
    if words := [
        word for word in raw.filter(column.is_null()).drop_nulls().unique().sort() if word.strip()
    ]:
        hints.note(
            f"In column {name!r}, {words[0]!r} was read as missing. If it is a label, list the "
            "real marks with --missing."
        )
    spellings = defaultdict(list)
    for label, _ in (
        column.drop_nulls()
        .value_counts(name=f"{name} n")
        .sort(f"{name} n", name, descending=[True, False])
        .iter_rows()
    ):
        spellings[folded(label)].append(label)
    renamed: dict[str, str] = {}
    for first, *others in spellings.values():
        if others and hints.similar_labels is None:
            raise ValueError(
                f"Column {name!r} has the labels {first!r} and {others[0]!r}, which differ only in "
                "case or spaces. Pass --similar-labels merge or --similar-labels keep."
            )
        keep = others and hints.similar_labels == "keep"
        renamed |= {label: label if keep else first.strip() for label in (first, *others)}
    return column.replace(renamed).cast(pl.Enum(sorted(set(renamed.values()), key=_natural)))


def typed(cells: Cells, hints: Hints) -> pl.DataFrame:
    """Columns that are still text become numbers or labels; others are left as they are."""
    raw = {column.name: column for column in cells.columns if column.dtype == pl.String}
    texts = {name: _without_missing(raw[name], hints) for name in raw if name not in hints.labels}
    texts = {
        name: text
        for name, text in texts.items()
        if name not in hints.either or not _is_factor(cells, name, text)
    }
    labels = {
        name: _labels(name, column, hints) for name, column in raw.items() if name not in texts
    }
    return cells.columns.with_columns(
        column.alias(name) for name, column in (_numbers(cells, texts, hints) | labels).items()
    )
