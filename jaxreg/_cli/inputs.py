"""From the command's flags to the table that they describe."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from jaxreg._files import folders
from jaxreg._files.headers import matches
from jaxreg._files.hints import MISSING, Hints
from jaxreg._files.reading import Table, read_table
from jaxreg._files.samples import read_with_samples
from jaxreg._files.stacking import SUBJECT, Stacking, read_stacked
from jaxreg._tables.sources import Places

Flags = dict[str, Any]
"""As click has parsed them, by their keywords."""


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
    flags["x"], flags["y"] = flags["x"] or ("time",), flags["y"] or into
    is_open = flags["cluster"] is None and flags["covariance"] in (None, "CR1", "CR3")
    return Stacking(dict(zip(into, patterns)), flags["x"][0], adds_subject=is_open)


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
    return Hints(
        numbers=(*(() if yes_no else flags["y"]), *flags["x"], *amounts),
        labels=(*groups, *by, *factors, *cluster, *absorbed),
        either=(*flags["adjust"], *yes_no),
        note=note,
        patterns=(*flags.get("x_pattern", ()), *flags["y_pattern"]),
        delimiter=delimiter,
        wants_others=wants_others,
        decimal={"point": ".", "comma": ",", None: None}[flags.pop("decimal")],
        missing=flags.pop("missing") or MISSING,
        **{
            name: flags.pop(name)
            for name in ("encoding", "sheet", "similar_labels", "skip_rows", "dates")
        },
    )


def read(
    file: str,
    flags: Flags,
    factors: tuple[str, ...],
    wants_others: bool = False,
    stacking: Stacking | None = None,
) -> tuple[Table, Places | None]:
    """Takes the flags about reading out of `flags`, and adds to x and y what their patterns fit."""
    places: list[Places] = []
    hints, samples = _hints(flags, factors, wants_others), flags.pop("samples")
    patterns = {role: flags.pop(f"{role}_pattern", ()) for role in "xy"}
    data: Table
    if stacking is not None:
        data = read_stacked(file, hints, factors, stacking)
        if stacking.adds_subject:
            flags["cluster"] = SUBJECT
            note(
                "Each row of the file is taken for one subject, and its visits for a cluster. If a "
                "subject has several rows, name its column with --cluster."
            )
    elif samples is not None:
        data, variables = read_with_samples(file, samples, hints, factors)
    else:
        noting = hints._replace(on_places=lambda *found: places.append(Places(*found)))
        data = read_table(file, noting, factors)
    names = data.columns if isinstance(data, pl.DataFrame) else list(map(str, data.names))
    names = names if samples is None else [*dict.fromkeys([*hints.columns, *variables])]
    for role, other in ("xy", "yx") if hints.patterns else ():
        taken = [name for name in hints.columns if not (patterns["x"] and name in flags[other])]
        flags[role] += tuple(matches(patterns[role], names, taken))
    return data, next(iter(places), None)
