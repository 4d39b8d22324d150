"""From the command's flags to the table that they describe."""

import contextlib
import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxreg._files import conditions, folders
from jaxreg._files.headers import matches
from jaxreg._files.hints import MISSING, Hints
from jaxreg._files.reading import read_table
from jaxreg._files.samples import read_with_samples
from jaxreg._files.stacking import Stacking, read_stacked
from jaxreg._tables.engines import LazyTable
from jaxreg._tables.sources import FromFile

Flags = dict[str, Any]
"""As click has parsed them, by their keywords."""
_AS_THEY_ARE = "encoding", "sheet", "similar_labels", "summary_rows", "skip_rows", "dates", "where"


def note(message: str) -> None:
    print("jaxreg: note:", message, file=sys.stderr)


def sources(file: str, flags: Flags) -> Iterator[os.stat_result]:
    """Those of all the files that are read. A missing one is reported when it is."""
    for path in filter(None, (file, flags["samples"])):
        with contextlib.suppress(OSError, ValueError):
            if path == "-":
                yield os.stat(sys.stdin.fileno())
            else:
                yield from map(os.stat, folders.files_of(path) if folders.is_many(path) else [path])


def refuse_writing_among(file: str, output: Path) -> None:
    is_parquet = output.suffix.lower() == ".parquet"
    if is_parquet and os.path.isdir(file) and output.resolve().is_relative_to(Path(file).resolve()):
        raise ValueError(
            f"--output {output} would become part of the table in {file}. Move it out."
        )


def stacking_of(flags: Flags) -> Stacking | None:
    """Takes --stack and --into out of `flags`, and fills in the x and y that they imply.

    --into names the values, unless the other flags show that it names the numbers.
    """
    patterns, into = flags.pop("stack"), flags.pop("into")
    if not (patterns or into):
        return None
    if flags["formula"] is not None and not (flags["x"] and into):
        raise ValueError("Beside --formula, --stack needs --into and --x to name what it makes.")
    if flags["samples"]:
        raise ValueError("--stack and --samples are for files of different shapes. Give one.")
    stems = tuple(
        pattern.partition("*")[0].partition("[")[0].rstrip("_-. ?") for pattern in patterns
    )
    names_x = into[:1] == flags["x"][:1] if flags["x"] else not {*into} & {*flags["y"], *stems}
    if len(set(into)) == 1 and names_x:
        flags["x"], into = flags["x"] or into[:1], flags["y"] or stems
    if len(set(into)) != len(patterns) or not all(into):
        raise ValueError(
            "Each --stack needs an --into, with a name of its own for the stacked values, as in "
            "--stack 'bdi_*' --into bdi --x month."
        )
    flags["x"] = flags["x"] or ("time",)
    if flags["formula"] is None:
        flags["y"] = flags["y"] or into
    if flags["covariance"] not in (None, "robust", "CR1", "CR3") and flags["random"] is None:
        raise ValueError(
            f"Stacked visits belong to subjects, and --covariance {flags['covariance']} would take "
            "them to be independent. Leave it out, for errors that are clustered by subject."
        )
    return Stacking(dict(zip(into, patterns)), flags["x"][0])


def _hints(flags: Flags, factors: tuple[str, ...], wants_others: bool) -> Hints:
    delimiter = flags.pop("delimiter")
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter, delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f'--delimiter takes one character, "tab" or "space", got {delimiter!r}.')
    cluster = [] if flags.get("cluster") is None else [flags["cluster"]]
    absorbed = [name for name in flags.get("absorb", ()) if name not in flags["x"]]
    groups = flags["group"] if isinstance(flags["group"], tuple) else [flags["group"]]
    by = [*flags.get("by", ()), *(name for split in flags.get("by_each", ()) for name in split)]
    amounts = filter(None, map(flags.get, ("weights", "focal", "trials", "exposure")))
    yes_no = flags["y"] if flags.get("family") == "binomial" and not flags["trials"] else ()
    # A control that is also a split keeps its numbers, or it would become a factor.
    by = [name for name in by if name not in flags["adjust"]]
    hints = Hints(
        numbers=(*(() if yes_no else flags["y"]), *flags["x"], *amounts),
        labels=(*groups, *by, *factors, *cluster, *absorbed),
        either=(*flags["adjust"], *yes_no, *filter(None, [flags.get("observed")])),
        note=functools.cache(note),  # A column may be read again, for a condition.
        has_groups=bool(groups),
        patterns=(*flags.get("x_pattern", ()), *flags["y_pattern"]),
        delimiter=delimiter,
        wants_others=wants_others,
        decimal={"point": ".", "comma": ",", None: None}[flags.pop("decimal")],
        missing=flags.pop("missing") or MISSING,
        **{name: flags.pop(name) for name in _AS_THEY_ARE},
    )
    return hints if flags.get("formula") is None else _with_formula(hints, flags)


def _with_formula(hints: Hints, flags: Flags) -> Hints:
    """The file decides whether a predictor holds numbers or labels, unless it is in C()."""
    from jaxreg._tables.formulas.terms import parsed  # formulaic is slow to import.

    formula = parsed(flags["formula"])
    hints = hints.without([v.text for v in formula.predictors if not v.is_column])
    may_be_labels = flags["family"] == "binomial" and not flags["trials"]
    outcomes = [y.text for y in formula.outcomes if y.is_column and not may_be_labels]
    labels = [variable.labels for variable in formula.predictors if variable.labels]
    hints = hints._replace(numbers=(*outcomes, *hints.numbers), labels=(*hints.labels, *labels))
    others = [name for name in formula.columns if name not in hints.columns]
    interacting = [variable for term in formula.terms if len(term) > 1 for variable in term]
    of_lines = [*(interacting or formula.predictors), *(() if may_be_labels else formula.outcomes)]
    return hints._replace(
        either=(*hints.either, *others),
        of_lines=tuple(dict.fromkeys(name for variable in of_lines for name in variable.columns)),
    )


def read(
    file: str,
    flags: Flags,
    factors: tuple[str, ...],
    wants_others: bool = False,
    stacking: Stacking | None = None,
) -> FromFile:
    """Takes the flags about reading out of `flags`, and adds to x and y what their patterns fit."""
    hints, samples = _hints(flags, factors, wants_others), flags.pop("samples")
    patterns = {role: flags.pop(f"{role}_pattern", ()) for role in "xy"}
    tested = [name for name in conditions.tested_columns(hints.where) if name not in hints.columns]
    # A condition waits until the table has its new shape.
    unfiltered = hints._replace(where=None, labels=(*hints.labels, *tested))
    if stacking is not None:
        data, subject = read_stacked(file, unfiltered, factors, stacking)
        if flags["cluster"] is None:
            flags["cluster"] = subject
            note(
                "Each row of the file is taken for one subject, and its visits for a cluster. If a "
                "subject has several rows, name its column with --cluster."
            )
    elif samples is not None:
        table, variables = read_with_samples(file, samples, unfiltered, factors)
        data = FromFile(table)
    else:
        data = read_table(file, hints, factors)
    if hints.where is not None and data.left_out is None:
        data = conditions.filtered(data, hints.where, hints)
    is_lazy = isinstance(data.table, LazyTable)
    if data.left_out is not None and not (data.table.n_rows if is_lazy else data.table.height):
        raise ValueError(f"No row meets --where. {data.left_out.sentence}")
    names = list(map(str, data.table.names)) if is_lazy else data.table.columns
    names = names if samples is None else [*dict.fromkeys([*hints.columns, *variables])]
    for role, other in ("xy", "yx") if hints.patterns else ():
        taken = [name for name in hints.columns if not (patterns["x"] and name in flags[other])]
        flags[role] += tuple(matches(patterns[role], names, taken))
    return data
