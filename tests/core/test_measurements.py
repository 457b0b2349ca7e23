"""Programs and daemons that know nothing of the newer fields keep working."""

import csv
import json

import numpy as np
import pytest
from signals import noise, process, spread_echo, tone

from radar_pipeline import InputError, Measurements
from radar_pipeline.results.files import results_file

NEWER = ["echo", "spread_hz", "coherence", "phase_rad", "phase_std_rad"]


@pytest.fixture
def found(rng):
    samples = noise(rng, (128, 2, 2))
    samples[:, :, :1] += tone(128, 1.0, np.zeros((2, 1)), 20)
    samples[:, :, 1] += spread_echo(rng, np.array([30]), 5, 20)
    return process(samples)


def test_rows_can_be_built_without_the_newer_fields(found):
    older = {name: column for name, column in found.columns().items() if name not in NEWER}
    as_lists = {name: column.tolist() for name, column in older.items()}
    for rows in (Measurements(**older), Measurements.from_columns(as_lists)):
        assert rows.echo.tolist() == ["tone", "tone"]
        assert all(np.isnan(getattr(rows, name)).all() for name in NEWER[1:])
        assert Measurements.concatenate([rows, found]).echo.tolist() == ["tone", "tone", "tone", "spread"]


@pytest.mark.parametrize("word", ["=1+1", "broadbands", 3, None, ["tone"]])
def test_an_unknown_kind_of_echo_is_refused(found, word):
    columns = {name: column.tolist() for name, column in found.columns().items()}
    with pytest.raises(InputError, match="wrong type"):
        Measurements.from_columns(columns | {"echo": ["tone", word]})


@pytest.mark.parametrize("suffix", ["jsonl", "csv", "parquet"])
def test_every_file_holds_the_kind_of_echo(found, tmp_path, suffix):
    with results_file(path := tmp_path / f"a.{suffix}") as write:
        write(found)
        write(found[1:])
    if suffix == "parquet":
        rows = pytest.importorskip("pyarrow.parquet").read_table(path).to_pylist()
    else:
        lines = path.read_text().splitlines()
        rows = csv.DictReader(lines) if suffix == "csv" else map(json.loads, lines)
    assert [row["echo"] for row in rows] == ["tone", "spread", "spread"]
