import shlex

import pytest

from jaxreg._cli import cache, main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives the table that the command wrote, or None. Its `said` is standard error."""
    import polars as pl  # This file must load without it.

    monkeypatch.setattr(cache, "_folder", lambda: None)
    monkeypatch.chdir(tmp_path)

    def run(line):
        output = [] if "--output" in line else ["--output", "out.json"]
        code = main([*shlex.split(line), *output])
        run.printed, run.said = (" ".join(text.split()) for text in capsys.readouterr())
        assert code in (0, 2)
        return None if code else pl.read_json("out.json", infer_schema_length=None)

    return run
