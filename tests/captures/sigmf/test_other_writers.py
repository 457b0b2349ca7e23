"""SigMF as other programs write it, and as older releases named it."""

import json
import tracemalloc

import numpy as np
import pytest
from signals import nested, noise

from radar_pipeline import InputError, Pipeline, open_capture
from radar_pipeline.captures import open_captures


def written(base, samples, captures=({},), annotations=(), **common):
    samples.tofile(f"{base}.sigmf-data")
    common = {"core:datatype": "cf32_le", "core:sample_rate": 8000} | {
        k.replace("_", ":", 1): v for k, v in common.items()
    }
    path = base.with_suffix(".sigmf-meta")
    path.write_text(json.dumps({"annotations": annotations, "global": common, "captures": captures}))
    return path


def counted(capture):
    pipeline = Pipeline(nested())
    for block in capture.blocks():
        pipeline.push(block)
    return pipeline.counters


@pytest.mark.parametrize(
    ("stated", "dtype", "is_assumed"), [("ri8_le", "i1", False), ("cf32", "<c8", True), ("RI16", "<i2", True)]
)
def test_types_against_the_standard(tmp_path, caplog, stated, dtype, is_assumed):
    (block,) = open_capture(written(tmp_path / "a", np.arange(50).astype(dtype), core_datatype=stated)).blocks()
    assert block.samples.ravel().tolist() == list(range(50))
    assert ("Little-endian is assumed" in caplog.text) == is_assumed


@pytest.mark.parametrize("time", ["2024-03-05T10:11:12.5", "2024-03-05 10:11:12.5"])
def test_a_time_with_no_zone_is_utc(tmp_path, caplog, time):
    (block,) = open_capture(written(tmp_path / "a", np.zeros(9, "c8"), [{"core:datetime": time}])).blocks()
    assert block.time_ns == 1_709_633_472_500_000_000
    assert "UTC is assumed" in caplog.text


@pytest.mark.parametrize("extensions", [{"antenna": "optional"}, {"antenna": "v0.9.0"}, ["antenna"]], ids=str)
def test_the_older_forms_of_extensions(tmp_path, extensions):
    assert open_capture(written(tmp_path / "a", np.zeros(9, "c8"), core_extensions=extensions)).length == 9


@pytest.mark.parametrize(
    ("jitter_s", "pause_s", "processed"), [(0.003, 0, 3840), (0, 0.004, 2560), (0.003, 0.05, 2560)]
)
def test_jitter_is_told_from_pauses(rng, tmp_path, jitter_s, pause_s, processed):
    """Each capture has one window and a half."""
    times_s = 1 + np.arange(20) * (192 / 8000 + pause_s) + rng.uniform(-jitter_s, jitter_s, 20)
    captures = [
        {"core:sample_start": 192 * n, "core:datetime": f"2024-01-01T00:00:{s:09.6f}Z"} for n, s in enumerate(times_s)
    ]
    path = written(tmp_path / "a", noise(rng, 3840).astype("c8"), captures)
    assert counted(open_capture(path)).samples_processed == processed


def test_annotations_cost_no_more_than_their_text(tmp_path):
    awkward = [{"core:label": 'a "]" \\', "x": [[]], "é": "\\"}]
    path = written(tmp_path / "a", np.zeros(9, "c8"), annotations=awkward + [{}] * 2_000_000 + awkward)
    tracemalloc.start()
    assert open_capture(path).length == 9
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * path.stat().st_size
    with pytest.raises(InputError, match="over 500,000 captures"):
        open_capture(written(tmp_path / "a", np.zeros(9, "c8"), [{}] * 600_000))


def test_parts_are_read_in_the_order_of_their_samples(rng, tmp_path):
    """A reload after three parts has started the numbers again, within one second."""
    names = ["T1-000000", "T2-000001", "T2-000002", "T2-000000", "T3-000001"]
    for number, (name, part) in enumerate(zip(names, (0, 1, 2, 0, 1), strict=True)):
        where = [{"core:global_index": 256 * number}]
        written(tmp_path / name, noise(rng, 256).astype("c8"), where, radar_part=part, radar_run="a")
    counters = counted(open_captures(sorted(tmp_path.glob("*.sigmf-meta"))))
    assert (counters.samples_processed, counters.samples_lost, counters.restarts) == (1280, 0, 1)
