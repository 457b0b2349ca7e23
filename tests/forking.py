"""Runs a module as `python -m` would, in a fork of a process that has imported `preloaded`."""

import contextlib
import multiprocessing
import os
import runpy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from multiprocessing import forkserver
from multiprocessing.connection import Connection
from pathlib import Path


@cache
def _processes():
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload(["preloaded"])
    with contextlib.chdir(Path(__file__).parent):  # the server does not have our path
        forkserver.ensure_running()
    return processes


def _become(module, words, folder, streams, environment):
    for descriptor, stream in enumerate(streams):
        os.dup2(stream.fileno(), descriptor)
        stream.close()
    sys.stdin, sys.stdout = os.fdopen(0), os.fdopen(1, "w", closefd=False)
    sys.stderr = os.fdopen(2, "w", buffering=1, errors="backslashreplace", closefd=False)
    os.chdir(folder)
    os.environ.update(environment)
    sys.argv = [module, *words]
    runpy.run_module(module, run_name="__main__", alter_sys=True)


def _ends_of(descriptor, given, text, bufsize):
    """Return the child's descriptor for one standard stream, and our end of it if it is a pipe."""
    if given == subprocess.PIPE:
        reading, writing = os.pipe()
        theirs, ours, mode = (writing, reading, "r") if descriptor else (reading, writing, "w")
        return theirs, os.fdopen(ours, mode if text else f"{mode}b", bufsize)
    if given == subprocess.DEVNULL:
        return os.open(os.devnull, os.O_RDWR), None
    return os.dup(descriptor if given is None else given.fileno()), None


class Forked:
    """It stands in for `subprocess.Popen`. The imports have not seen what `environment` adds."""

    def __init__(
        self, module, words, stdin=None, stdout=None, stderr=None, text=False, bufsize=-1, cwd=None, environment=()
    ):
        self.args = list(map(str, words))
        ends = (_ends_of(*each, text, bufsize) for each in enumerate((stdin, stdout, stderr)))
        theirs, (self.stdin, self.stdout, self.stderr) = zip(*ends, strict=True)
        with contextlib.ExitStack() as stack:
            streams = [stack.enter_context(Connection(descriptor)) for descriptor in theirs]  # these can be sent
            arguments = module, self.args, cwd or Path.cwd(), streams, dict(environment)
            self._child = _processes().Process(target=_become, args=arguments)
            self._child.start()
        self.pid, self.terminate, self.kill = self._child.pid, self._child.terminate, self._child.kill

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self.wait()
        for pipe in filter(None, (self.stdin, self.stdout, self.stderr)):
            pipe.close()

    @property
    def returncode(self):
        return self._child.exitcode

    def send_signal(self, number):
        os.kill(self.pid, number)

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        self._child.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def communicate(self, last_input=None, timeout=None):
        with ThreadPoolExecutor() as readers:
            outputs = [pipe and readers.submit(pipe.read) for pipe in (self.stdout, self.stderr)]
            try:
                if self.stdin:
                    with self.stdin:
                        self.stdin.writelines([last_input] if last_input else [])
                self.wait(timeout)
            finally:
                self.kill()  # or the readers would never end
        return tuple(output and output.result() for output in outputs)
