"""The Kraken driver leaves Heimdall's server alive, and says why it gets nothing from it."""

import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from hardware import heimdall_frame


@pytest.fixture
def heimdall(spawn, tmp_path):
    def start(first_wait_s=0, **header):
        (tmp_path / "frame").write_bytes(heimdall_frame(np.ones((2**15, 5)), 0, **header))
        program = Path(__file__).with_name("heimdall_server.py")
        server = spawn(sys.executable, program, tmp_path / "frame", first_wait_s, stdout=subprocess.PIPE, text=True)
        return server, f"127.0.0.1:{int(server.stdout.readline())}"

    return start


def test_the_server_outlives_a_stop_before_and_during_a_frame(driver, heimdall):
    server, address = heimdall()
    for delay_s in 0, 0.3:
        driver.start("kraken", "--from", address)
        driver.skip_waiting()
        driver.blocks_up_to(1)
        time.sleep(delay_s)
        driver.stop()
        assert server.stdout.readline() == "q\n"
        assert server.stdout.readline().strip() == address.partition(":")[2]


def test_a_silent_server_is_explained_and_not_abandoned(driver, heimdall):
    server, address = heimdall(first_wait_s=7)
    driver.start("kraken", "--from", address)
    assert "one client at a time" in driver.said_until("sends nothing")
    assert driver.blocks_up_to(1)[0].time_ns > 1.6e18
    assert server.poll() is None


def test_a_computer_whose_clock_was_never_set_gives_no_dates(driver, heimdall):
    driver.start("kraken", "--from", heimdall(end_ms=90_000)[1])
    assert driver.blocks_up_to(1)[0].time_ns is None


def test_a_refusal_names_the_setting(driver):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        driver.start("kraken", "--from", f"127.0.0.1:{closed.getsockname()[1]}")
        assert "out_data_iface_type = eth" in driver.said_until("Trying again")
        driver.stop()
