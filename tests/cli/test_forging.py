"""Text from outside cannot start a line of the log, or steer the terminal."""

import logging
import sys

import pytest
from commands import run

from radar_pipeline.core.logs import _Format

NAME = "a\nerror: forged\r\x1b[2K\N{LINE SEPARATOR}"
ESCAPED = r"a\nerror: forged\r\x1b[2K\u2028"


@pytest.mark.parametrize("as_json", [False, True])
def test_a_record_is_one_line(as_json):
    record = logging.makeLogRecord({"msg": "%s is cut short.", "args": (NAME,), "levelname": "WARNING"})
    assert _Format(as_json, False).format(record).isprintable()


def test_a_traceback_is_indented():
    try:
        raise ValueError(NAME)
    except ValueError:
        record = logging.makeLogRecord({"msg": "Failed.", "levelname": "DEBUG", "exc_info": sys.exc_info()})
    first, *rest = _Format(False, False).format(record).splitlines()
    assert (first, {line[:4] for line in rest}) == ("debug: Failed.", {"    "})


@pytest.mark.parametrize(
    ("words", "lines"),
    [(["check-config", NAME], 1), (["keygen", NAME], 2), (["check-config", "--set", f"{NAME}=1", "--set", "b=2"], 2)],
    ids=["error", "notice", "several problems"],
)
def test_a_name_stays_on_its_line(tmp_path, words, lines):
    said = run(*words, cwd=tmp_path).stderr
    assert len(said.splitlines()) == lines
    assert ESCAPED.removesuffix(r"\u2028") in said
