import contextlib
import gc
from pathlib import Path

import numpy as np
import pytest
import zmq
from commands import start
from hypothesis import settings
from live import Daemon

from radar_pipeline.pipeline.preflight import KERNELS, compiling_elsewhere

gc.set_threshold(100_000)  # numba and the tests' imports make many objects and little garbage
settings.register_profile("quick", max_examples=60, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes(config):
    """Compile on two cores from the start. The workers would all wait for one kernel, and then for the next."""
    for kernels in ({"optimal"}, KERNELS.keys() - {"optimal"}):
        config.add_cleanup(compiling_elsewhere(kernels).wait)


def pytest_sessionfinish():
    gc.freeze()  # pytest would now search all of those objects several times


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture
def cleanup():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def context():
    made = zmq.Context()
    made.rcvtimeo = made.sndtimeo = 30_000
    yield made
    made.destroy(linger=0)


@pytest.fixture
def spawn(cleanup):
    """Starts processes that are killed when the test ends."""

    def spawn(*words, **options):
        child = cleanup.enter_context(start(*words, **options))
        cleanup.callback(child.kill)
        return child

    return spawn


@pytest.fixture
def daemon(tmp_path_factory, spawn, cleanup):
    """A daemon on loopback, not yet started."""
    return Daemon(tmp_path_factory.mktemp("d"), spawn, cleanup)


@pytest.fixture(scope="session")
def public_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public recordings are not beside this checkout")
    return folder
