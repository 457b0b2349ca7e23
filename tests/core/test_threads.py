"""When the system refuses a thread, the work goes on with fewer, or ends with a short error."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from signals import assert_identical, process, scene

from radar_pipeline import RadarPipelineError
from radar_pipeline.results.files import results_file
from radar_pipeline.transport.webserver import serving


def allow_threads(monkeypatch, count):
    start, left = threading.Thread.start, iter(range(count))

    def limited(thread):
        if next(left, None) is None:
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", limited)


@pytest.mark.parametrize("granted", [0, 1])
@pytest.mark.parametrize("batch_samples", [2**24, 2**16], ids=["one batch", "many"])
def test_the_estimator_goes_on(rng, monkeypatch, caplog, granted, batch_samples):
    samples = scene(rng, 1024, 2, 192)[0]
    expected = process(samples, runtime__threads=1)
    monkeypatch.setattr("radar_pipeline.dsp.estimator._BATCH_SAMPLES", batch_samples)
    allow_threads(monkeypatch, 1 + granted)
    with ThreadPoolExecutor(1) as caller:  # which has no workers yet
        assert_identical(caller.submit(process, samples, runtime__threads=3).result(), expected)
    assert "refused a thread" in caplog.text


def test_results_are_still_written(rng, monkeypatch, tmp_path):
    found = process(scene(rng, 128, 2, 300)[0], runtime__threads=1)
    allow_threads(monkeypatch, 0)
    with results_file(tmp_path / "rows.jsonl") as write:
        write(found)
    assert len((tmp_path / "rows.jsonl").read_text().splitlines()) == len(found) == 300


def test_a_server_says_why_it_cannot_start(monkeypatch):
    allow_threads(monkeypatch, 0)
    with pytest.raises(RadarPipelineError, match="a thread for metrics"), serving("127.0.0.1", 0, None, "metrics"):
        pass
