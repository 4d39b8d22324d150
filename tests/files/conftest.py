import pytest

from jaxreg._files.hints import Hints


@pytest.fixture
def read(tmp_path):
    from jaxreg._files import reading  # It needs Polars, which this file must load without.

    def read(content=None, labels=("group",), either=(), **options):
        if content is not None:
            read.path.write_bytes(content.encode() if isinstance(content, str) else content)
        hints = Hints(("x", "y"), labels, either, read.notes.append, **options)
        return reading.read_table(str(read.path), hints).table.to_dict(as_series=False)

    read.notes, read.path = [], tmp_path / "data"
    return read
