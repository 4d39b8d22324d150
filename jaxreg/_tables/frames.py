"""The needed columns of one table, and results as a table of the same kind."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jaxreg._core import checks
from jaxreg._core.checks import unknown
from jaxreg._core.types import Label
from jaxreg._tables.annotated import Outcomes
from jaxreg._tables.columns import Column, Library, as_column, joined, plain_numbers, series_of
from jaxreg._tables.roles import refuse_shared_names
from jaxreg._tables.sources import NativeTable, Source


def require_columns(source: Source, names: Sequence[Label]) -> None:
    if not (uses := Counter(source.names)):
        raise ValueError("The table is empty.")
    for name in names:
        if not uses[name]:
            raise unknown("column", name, uses)
        if uses[name] > 1:
            refuse_shared_names(names, source.names)


class Frame:
    def __init__(
        self,
        columns: dict[Label, Column],
        library: Library | None,
        outcomes: Outcomes | None = None,
    ) -> None:
        """`outcomes` are those columns, if they came as one block."""
        self.columns, self.library, self.outcomes = columns, library, outcomes
        lengths = {name: len(column) for name, column in columns.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns must have one length, got {lengths}.")
        self.size = next(iter(lengths.values()), 0)

    @staticmethod
    def read(
        source: Source,
        names: Sequence[Label],
        outcomes: Sequence[Label],
        also: Collection[Label] = (),
    ) -> "Frame":
        """The `outcomes`, which are among the names, may be many thousands.

        Those that `also` play another part are among the columns in any case.
        """
        require_columns(source, names)
        block, is_outcome, columns = source.block(outcomes), set(outcomes).__contains__, {}
        others = [name for name in names if block is None or not is_outcome(name) or name in also]
        natives = dict(zip(others, source.columns(others)))
        if source.library is None:
            checks.same_index({f"column {name!r}": native for name, native in natives.items()})
        for name, native in natives.items():
            numbers = plain_numbers(native) if is_outcome(name) else None
            columns[name] = as_column(name, native) if numbers is None else numbers
        return Frame(columns, source.library, block)

    @staticmethod
    def of_text(texts: dict[Label, Sequence[str]], library: Library | None) -> "Frame":
        def column(text: Sequence[str]) -> Column:
            return np.array(text, object) if library is None else series_of(list(text), library)

        return Frame({name: column(text) for name, text in texts.items()}, library)

    def take(self, names: Iterable[Label], rows: np.ndarray) -> "Frame":
        return Frame({name: self.columns[name][rows] for name in names}, self.library)

    @staticmethod
    def stacked(frames: Sequence["Frame"]) -> "Frame":
        names, library = frames[0].columns, frames[0].library
        columns = {name: joined([f.columns[name] for f in frames], library) for name in names}
        return Frame(columns, library)

    def table_with(self, results: dict[str, np.ndarray]) -> NativeTable:
        """A table of the input's kind: these columns, in their own types, then the results."""
        keys: dict[Any, Column] = {
            f"by_{name}" if name in results else name: column
            for name, column in self.columns.items()
        }
        if self.library is None:
            arrays = {n: c.to_numpy() if isinstance(c, nw.Series) else c for n, c in keys.items()}
            return arrays | results
        columns = {
            n: nw.maybe_reset_index(c) if isinstance(c, nw.Series) else c for n, c in keys.items()
        }
        for name, values in results.items():
            is_labels = values.dtype.kind == "O"
            columns[name] = series_of(values.tolist(), self.library) if is_labels else values
        natives = {n: c.to_native() if isinstance(c, nw.Series) else c for n, c in columns.items()}
        return nw.from_dict(natives, backend=self.library).to_native()
