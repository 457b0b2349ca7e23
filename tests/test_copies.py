"""Every public object either copies and goes on bit for bit, or refuses."""

import copy
import dataclasses
import inspect
import os
import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from signals import nested, noise, tone

import radar_pipeline as rp
from radar_pipeline import methods, tracking
from radar_pipeline.transport.wire import Rejected

LINE = [[0, k / 2, 0] for k in range(4)]
SITE = {"array__positions_m": LINE, "array__carrier_hz": 3e8, "range__step_m": 1}
ERRORS = rp.RadarPipelineError, rp.InputError, rp.SettingsError
PUBLIC = [getattr(module, name) for module in (rp, methods, tracking) for name in module.__all__]


def samples(bins=40, windows=12):
    """Tones that come and go in noise. The last channel has only noise, and is found dead."""
    rng = np.random.default_rng(1)
    values = noise(rng, (128 * windows, 4, bins))
    for bin_, first in ((3, 0), (17, 400), (bins - 2, 900)):
        values[first:, :3, [bin_]] += tone(len(values) - first, 0.03 * bin_ % 2, 0.5 * np.arange(3)[:, None], 10)
    return values


def started(settings, values):
    pipeline = rp.Pipeline(settings)
    return pipeline, pipeline.push(values[:700])


def go_on(values, pipeline):
    return pipeline.push(values), pipeline.counters, pipeline.stream, pipeline.why_nothing()


def pipeline_case(bins=40, scale=1, **settings):
    values = samples(bins) * scale
    return lambda _: (started(nested(**settings), values)[0], partial(go_on, values[700:]))


def solver_case(_):
    pipeline, found = started(nested(**SITE), samples())
    solver = rp.Solver(nested(**SITE))
    solver.push(found, pipeline.stream)
    return solver, call("push", pipeline.push(samples()[700:]), pipeline.stream)


def scan(time_s):
    return rp.Scan(time_s, [[3 + time_s, 1, 0]], radial_velocity_m_s=[1])


def tracker_case(_):
    tracker = rp.Tracker({"site": {"zones": {"all": [[0, 0], [9, 0], [0, 9]]}}})
    assert sum(len(tracker.push(scan(step / 10))) for step in range(9))
    return tracker, call("push", scan(1))


def read_all(capture):
    return capture.length, capture.layout_mistakes(), [block.samples.copy() for block in capture.blocks()]


def capture_case(folder):
    np.save(folder / "a.npy", samples())
    return rp.open_capture(folder / "a.npy"), read_all


def apply(name, arguments, result, thing):
    returned = getattr(thing, name)(*arguments)
    return getattr(thing, result) if result else returned


def call(name, *arguments, result=None):
    return partial(apply, name, arguments, result)


def updated(thing, *arguments, result=None):
    for _ in range(3):
        thing.update(*arguments)
    return lambda _: (thing, call("update", *arguments, result=result))


def step_filter(kalman):
    kalman.update(0.1, [[10.2, 0.1, 0.0, 1.0]], np.eye(4))
    return kalman.predict(0.1)


def as_it_is(make):
    return lambda _: (make(), copy.copy)


def found_rows():
    return started(nested(), samples())[1]


def calibration():
    source = tone(1024, 0.5, np.arange(4)[:, None], 30) + noise(np.random.default_rng(0), (1024, 4, 1))
    return rp.calibrate(source, nested(**SITE))


CASES = {
    "pipeline": pipeline_case(),
    "threads": pipeline_case(bins=160, runtime__threads=2),
    "silent": pipeline_case(bins=160, runtime__threads=2, gate__threshold=1e6),
    "paper": pipeline_case(estimator__mode="paper"),
    "clutter": pipeline_case(gate__noise_floor="kalman", estimator__max_tones=2),
    "chirps": pipeline_case(fmcw__enabled=True),
    "interference": pipeline_case(interference__enabled=True, **SITE),
    "unused": lambda _: (rp.Pipeline(nested()), partial(go_on, samples())),
    "solver": solver_case,
    "tracker": tracker_case,
    "scan": as_it_is(partial(scan, 1)),
    "capture": capture_case,
    "filter": lambda _: (tracking.TrackingFilter(tracking.RadarModel(), [10, 1, 0, 1, 0, 0], np.eye(6)), step_filter),
    "radar": lambda _: (tracking.RadarModel(), call("predict", np.arange(1.0, 7))),
    "stations": lambda _: (tracking.TimeDifferenceModel(9 * np.eye(3)), call("predict", np.arange(1.0, 7))),
    "wiener": updated(methods.WienerWeights(np.ones(4)), np.arange(4) * 1j, result="weights"),
    "kalman": updated(methods.KalmanWeights(4, np.ones(4)), np.arange(4) * 1j, result="weights"),
    "scalar": updated(methods.SelfTuningFilter(0.9), [1.0, -2.0]),
    "block": as_it_is(lambda: rp.Block(samples(), first_sample=9, run="a")),
    "settings": as_it_is(lambda: rp.Pipeline(nested(**SITE)).settings),
    "calibration": as_it_is(calibration),
    "measurements": as_it_is(found_rows),
    "stream": as_it_is(lambda: started(nested(), samples())[0].stream),
    "message": as_it_is(lambda: rp.Message("phase", "a", 1, {"measurements": found_rows().columns()})),
    "bearing": as_it_is(lambda: methods.whitened_bearing(samples()[..., 3], samples()[..., 4], LINE)[1]),
    "reflectors": as_it_is(lambda: methods.fit_reflectors(np.arange(1.0, 30), np.ones(29), [0.0])),
    **{kind.__name__: as_it_is(partial(kind, "why")) for kind in ERRORS},
    "rejected": as_it_is(partial(Rejected, "cause", "why")),
}


def plain(value):
    """As nested lists, to compare."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return plain(value.tolist())
    if isinstance(value, np.ndarray):
        return [np.ma.getdata(value).tobytes(), np.ma.getmaskarray(value).tobytes(), value.shape]
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, dict):
        return plain(list(value.items()))
    if dataclasses.is_dataclass(value):
        return [plain(getattr(value, field.name)) for field in dataclasses.fields(value)]
    return plain(value.columns()) if hasattr(value, "columns") else repr(value)


def read_only(thing):
    """As joblib and Dask pass large arrays."""
    buffers = []
    text = pickle.dumps(thing, 5, buffer_callback=buffers.append)
    return pickle.loads(text, buffers=[bytes(buffer.raw()) for buffer in buffers])


@pytest.mark.parametrize("name", CASES)
def test_a_copy_goes_on_as_the_original_does(name, tmp_path):
    thing, use = CASES[name](tmp_path)
    copies = [copy.deepcopy(thing), pickle.loads(pickle.dumps(thing)), read_only(thing)]
    results = [plain(use(each)) for each in (*copies, thing)]
    assert all(result == results[-1] for result in results)


def test_so_does_a_copy_in_another_process(tmp_path):
    cases = [case(tmp_path) for case in CASES.values()]
    program = (
        "import pickle, sys, test_copies as t\n"
        "pickle.dump([t.plain(use(thing)) for thing, use in pickle.load(sys.stdin.buffer)], sys.stdout.buffer)"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent)}
    done = subprocess.run([sys.executable, "-c", program], input=pickle.dumps(cases), env=environment, stdout=-1)
    for name, (thing, use), result in zip(CASES, cases, pickle.loads(done.stdout), strict=True):
        assert result == plain(use(thing)), name


@pytest.mark.parametrize("kind", [partial(rp.Sender, wait=False), rp.Subscriber])
@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, pickle.dumps])
def test_what_holds_a_socket_refuses(kind, duplicate, tmp_path_factory):
    with kind(f"ipc://{tmp_path_factory.mktemp('s')}/end") as end, pytest.raises(TypeError, match="open sockets"):
        duplicate(end)


def test_every_public_name_is_covered(tmp_path):
    covered = {type(case(tmp_path)[0]) for case in CASES.values()} | {rp.Sender, rp.Subscriber}
    assert set(filter(inspect.isclass, PUBLIC)) - covered == {tracking.MeasurementModel}  # which is a protocol
    assert pickle.loads(pickle.dumps(PUBLIC)) == PUBLIC
