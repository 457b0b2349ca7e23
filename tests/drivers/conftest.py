import subprocess

import pytest
import zmq
from commands import RADAR_DRIVER

from radar_pipeline.transport.wire import decode_block


class Driver:
    def __init__(self, context, spawn):
        self._pull, self._spawn = context.socket(zmq.PULL), spawn
        self._to = f"tcp://127.0.0.1:{self._pull.bind_to_random_port('tcp://127.0.0.1')}"

    def start(self, *words, **options):
        self.process = self._spawn(
            *RADAR_DRIVER, *words, "--to", self._to, stderr=subprocess.PIPE, **({"bufsize": 0} | options)
        )

    def blocks_until(self, is_last):
        blocks = []
        while not blocks or not is_last(blocks[-1]):
            blocks.append(decode_block(self._pull.recv_multipart(), 2**26))
        return blocks

    def skip_waiting(self):
        while self._pull.poll(0):
            self._pull.recv_multipart()

    def blocks_up_to(self, end):
        return self.blocks_until(lambda block: block.first_sample + len(block) >= end)

    def said_until(self, words):
        said = ""
        while words not in said:
            line = self.process.stderr.readline().decode()
            assert line, said
            said += line
        return said

    def ending(self, code):
        """All that it has yet to say."""
        errors = self.process.communicate(timeout=60)[1].decode()
        assert (self.process.returncode, "Traceback" in errors) == (code, False), errors
        return errors

    def all_said(self):
        self.process.terminate()
        return self.ending(0)

    def stop(self):
        """Its last words."""
        return self.all_said().splitlines()[-1]


@pytest.fixture
def driver(context, spawn):
    return Driver(context, spawn)
