import pytest

from radar_pipeline.service.load import LoadMeter


def test_each_reading_covers_only_the_time_since_the_last():
    meter = LoadMeter(now=100.0)
    meter.busy_s += 0.5
    first = meter.read(101.0, 2.0, {"windows": 10, "windows_open": 30}, "hold")
    meter.busy_s += 0.2
    second = meter.read(103.0, 2.5, {"windows": 14, "windows_open": 38}, "hold")
    assert first == pytest.approx({"load": 0.25, "busy": 0.5, "open_bins": 3})
    assert second == pytest.approx({"load": 0.4, "busy": 0.1, "open_bins": 2})
