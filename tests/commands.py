"""Runs the installed commands as a user does."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from forking import Forked

ROOT = Path(__file__).resolve().parent.parent
RADAR_PIPELINE = [sys.executable, "-m", "radar_pipeline"]
RADAR_DRIVER = [sys.executable, "-m", "radar_drivers"]
RATE = ("--set", "stream.sample_rate_hz=8000")


def _environment():
    return {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}


_USUAL_ENVIRONMENT = _environment()


def start(*words, **options):
    """As `subprocess.Popen`. Our own commands are forked, unless they need an environment or a process group."""
    words = list(map(str, words))
    is_plain = options.keys() <= {"stdin", "stdout", "stderr", "text", "bufsize", "cwd"}
    if words[:3] in (RADAR_PIPELINE, RADAR_DRIVER) and is_plain and _environment() == _USUAL_ENVIRONMENT:
        return Forked(words[2], words[3:], **options)
    return subprocess.Popen(words, **options)


def run(*words, **options):
    with start(*RADAR_PIPELINE, *words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options) as child:
        try:
            out, errors = child.communicate(timeout=300)
        finally:
            child.kill()
    assert "Traceback" not in errors, errors
    return subprocess.CompletedProcess(child.args, child.returncode, out, errors)


def strict_rows(text):
    return [json.loads(line, parse_constant=pytest.fail) for line in text.splitlines()]


def rows_of(*words):
    done = run(*words)
    assert done.returncode == 0, done.stderr
    return strict_rows(done.stdout)
