"""Runs the installed commands as a user does."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
RADAR_PIPELINE = [sys.executable, "-m", "radar_pipeline"]
RADAR_DRIVER = [sys.executable, "-m", "radar_drivers"]
RATE = ("--set", "stream.sample_rate_hz=8000")


def run(*words, **options):
    done = subprocess.run([*RADAR_PIPELINE, *map(str, words)], capture_output=True, text=True, timeout=300, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def strict_rows(text):
    return [json.loads(line, parse_constant=pytest.fail) for line in text.splitlines()]


def rows_of(*words):
    done = run(*words)
    assert done.returncode == 0, done.stderr
    return strict_rows(done.stdout)
