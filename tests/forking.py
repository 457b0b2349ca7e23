"""Runs a module as `python -m` would, in a fork of a process that has already imported the pipeline.

Those imports are most of a short command's time.
"""

import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

_IMPORTED = [f"radar_pipeline.{name}" for name in ("cli.app", "captures", "workflows.replay", "service.daemon")]


def _become(module, words, folder, outputs, environment):
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT), descriptor)
    os.chdir(folder)
    os.environ.update(environment)
    sys.argv = [module, *words]
    runpy.run_module(module, run_name="__main__", alter_sys=True)


class Forked:
    """It stands in for `subprocess.Popen`. The imports have not seen what `environment` adds."""

    def __init__(self, module, words, stdout=os.devnull, stderr=os.devnull, cwd=None, environment=()):
        processes = multiprocessing.get_context("forkserver")
        processes.set_forkserver_preload(_IMPORTED)
        self.args = list(map(str, words))
        arguments = module, self.args, cwd or Path.cwd(), (stdout, stderr), dict(environment)
        self._child = processes.Process(target=_become, args=arguments)
        self._child.start()
        self.pid, self.terminate, self.kill = self._child.pid, self._child.terminate, self._child.kill

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self.wait()

    def send_signal(self, number):
        os.kill(self.pid, number)

    def poll(self):
        return self._child.exitcode

    def wait(self, timeout=None):
        self._child.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()


def run_forked(module, words, timeout, cwd=None):
    with (
        tempfile.NamedTemporaryFile("r") as out,
        tempfile.NamedTemporaryFile("r") as errors,
        Forked(module, words, out.name, errors.name, cwd) as child,
    ):
        return subprocess.CompletedProcess(child.args, child.wait(timeout), out.read(), errors.read())
