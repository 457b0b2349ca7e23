"""One S-parameter of a Touchstone file, through scikit-rf."""

import io
import re
from pathlib import Path

import numpy as np

from radar_pipeline.core.errors import InputError
from radar_pipeline.core.extras import require
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.core.text import read_text

MAX_FILE_BYTES = 2**26


def read_parameter(path: Path, name: str) -> tuple[Array, Array]:
    """Return frequencies in Hz, and a parameter such as S11."""
    ports = re.fullmatch(r"[Ss]([1-9])([1-9])", name)
    if ports is None:
        raise InputError(f"--parameter is {name!r}; it must be like S11 or S21")
    # skrf.Network would first try to unpickle the file, so the text parser is called directly.
    parser = require("skrf.io.touchstone", "touchstone").Touchstone
    text = read_text(path, MAX_FILE_BYTES, comment=b"!")
    stream = io.StringIO("\n".join(line.strip() for line in text.splitlines() if line.strip()) + "\n")
    stream.name = path.name.lower()  # its ending gives the number of ports
    try:
        frequency_hz, values = parser(stream).get_sparameter_arrays()
    except Exception as error:  # the parser has no error type of its own
        raise InputError(f"{path} is not a readable Touchstone file, or is truncated: {error!s:.120}") from None
    out, into = int(ports[1]) - 1, int(ports[2]) - 1
    if not len(frequency_hz) or max(out, into) >= values.shape[1]:
        raise InputError(
            f"{path} has no {name.upper()}: it holds {len(frequency_hz)} frequencies of {values.shape[1]} ports"
        )
    return np.asarray(frequency_hz), np.asarray(values[:, out, into])
