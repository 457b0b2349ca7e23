import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from radar_pipeline import Block, InputError
from radar_pipeline.core.sampletypes import dtype_named
from radar_pipeline.service.processor import CAUSES
from radar_pipeline.transport.wire import Rejected, decode_block, decode_message, encode_block

GOOD = {"v": 1, "run": "a", "first_sample": 5, "sample_rate_hz": 8000, "dtype": "ci16_le", "shape": [2, 3, 1]}
LIMIT = 4096

scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8)
values = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=3), inner), max_leaves=6
)


def frames(data=bytes(24), **changes):
    return [b"samples", json.dumps(GOOD | changes).encode(), data]


def outcome(message):
    """The cause of rejection, or None for a block that holds exactly the bytes sent."""
    try:
        block = decode_block(message, LIMIT)
    except Rejected as rejection:
        cause, text = rejection.cause, str(rejection)
    else:
        assert block.samples.tobytes() == message[2]
        assert type(block.first_sample) is int
        assert block.sample_rate_hz is None or 0 < block.sample_rate_hz < math.inf
        return None
    assert cause in CAUSES
    assert len(text) < 300
    assert "\n" not in text
    return cause


@given(
    name=st.sampled_from(["cf32_le", "rf64_be", "ci16_be", "cu8", "ru32_le"]),
    shape=st.tuples(st.integers(1, 5), st.integers(1, 4), st.integers(1, 3)),
    first=st.integers(0, 2**62 - 5),
    time_ns=st.none() | st.integers(0, 2**62),
    new_frame=st.booleans(),
    run=st.text(max_size=20),
)
def test_a_block_survives_the_wire(name, shape, first, time_ns, new_frame, run):
    dtype = dtype_named(name)
    samples = np.frombuffer(np.random.default_rng(0).bytes(math.prod(shape) * dtype.itemsize), dtype).reshape(shape)
    sent = Block(samples, first, 0.5, time_ns, new_frame, run, 7, 24e9)
    got = decode_block([bytes(frame) for frame in encode_block(sent)], LIMIT)
    assert got.samples.tobytes() == samples.tobytes()
    assert (got.layout, vars(got) | {"samples": 0}) == (sent.layout, vars(sent) | {"samples": 0})


@pytest.mark.parametrize(("name", "value"), [("clipped", True), ("frame_samples", 64)])
def test_an_optional_field_is_sent_under_its_name_and_only_when_set(name, value):
    for given_fields in ({name: value}, {}):
        sent = Block(np.zeros((2, 3), np.complex64), 0, **given_fields)
        message = [bytes(frame) for frame in encode_block(sent)]
        assert json.loads(message[1]).get(name) == given_fields.get(name)
        assert getattr(decode_block(message, LIMIT), name) == getattr(sent, name)


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (frames(), None),
        (frames(shape=[2, 3], unknown=[1], time_ns=None, sample_rate_hz=None), None),
        ([], "framing"),
        (frames()[:2], "framing"),
        ([b"sample", *frames()[1:]], "framing"),
        (frames(bytes(LIMIT + 1)), "oversized"),
        (frames(padding="x" * 20_000), "oversized"),
        ([b"samples", b"[" * 5000, b""], "header"),
        ([b"samples", b'{"v":' + b"[" * 1000 + b"]" * 1000 + b"}", b""], "version"),
        (frames(v=2), "version"),
        (frames(v=True), "version"),
        (frames(run=7), "header"),
        (frames(run="x" * 129), "header"),
        (frames(first_sample=-1), "header"),
        (frames(first_sample=1.5), "header"),
        (frames(first_sample=None), "header"),
        (frames(first_sample=2**70), "header"),
        (frames(sample_rate_hz=0), "header"),
        (frames(sample_rate_hz=math.nan), "header"),
        (frames(new_frame="no"), "header"),
        (frames(dtype="object"), "dtype"),
        (frames(shape=[-2, -3, 1]), "shape"),
        (frames(b"", shape=[0, 3, 1]), "shape"),
        (frames(shape=[10**9, 10**4, 10**6]), "shape"),
        (frames(shape=[10**18, 3, 1]), "length"),
        (frames(bytes(23)), "length"),
    ],
)
def test_each_fault_has_its_cause(message, cause):
    assert outcome(message) == cause


@settings(max_examples=400)
@given(st.dictionaries(st.sampled_from([*GOOD, "time_ns", "new_frame", "first_bin", "carrier_hz"]), values, max_size=2))
def test_any_header_is_decoded_or_rejected(changes):
    assert outcome(frames(**changes)) is None or changes


@given(place=st.integers(0, 100), patch=st.binary(max_size=4), data=st.binary(min_size=22, max_size=26))
def test_any_damage_is_decoded_or_rejected(place, patch, data):
    topic, header, _ = frames()
    cause = outcome([topic, header[:place] + patch + header[place + 1 :], data])
    assert cause is not None or len(data) % 4 == 0


@given(measurements=values)
def test_senseless_measurements_are_an_input_error(measurements):
    body = json.dumps({"v": 1, "run": "a", "seq": 0, "measurements": measurements}).encode()
    with pytest.raises(InputError):
        len(decode_message([b"phase", body]).measurements)
