import numpy as np
import pytest

from radar_pipeline.core.sampletypes import at_limits, dtype_named
from radar_pipeline.frontends.conjugate import conjugated

SIGNED = ["ci8", "ci16_le", "ci16_be", "ci32_le", "ci32_be"]
UNSIGNED = ["cu8", "cu16_le", "cu16_be", "cu32_le", "cu32_be"]


def limits_of(name):
    limits = np.iinfo(dtype_named(name)["q"])
    return limits.min, limits.max


def with_q(name, values):
    """Complex integers whose I is 5. They are read-only, as those that come off the wire are."""
    samples = np.array([(5, q) for q in values], dtype_named(name))
    samples.flags.writeable = False
    return samples


@pytest.mark.parametrize("name", SIGNED)
def test_a_signed_q_is_negated(name):
    _, high = limits_of(name)
    values = [1 - high, 2 - high, -1, 0, 1, high - 2, high - 1]
    assert conjugated(with_q(name, values)).tolist() == [(5, -q) for q in values]


@pytest.mark.parametrize("name", SIGNED)
def test_a_signed_q_reaches_a_limit_only_from_the_other_limit(name):
    low, high = limits_of(name)
    assert conjugated(with_q(name, [low, high, low + 1]))["q"].tolist() == [high, low, high - 1]


@pytest.mark.parametrize("name", UNSIGNED)
def test_an_unsigned_q_is_mirrored_about_the_middle_of_its_range(name):
    _, high = limits_of(name)
    values = [0, 1, 2, high // 2, high // 2 + 1, high - 2, high - 1, high]
    assert conjugated(with_q(name, values)).tolist() == [(5, high - q) for q in values]


@pytest.mark.parametrize("name", SIGNED + UNSIGNED)
def test_integers_keep_their_type_and_the_same_samples_are_clipped(name):
    low, high = limits_of(name)
    result = conjugated(with_q(name, [low, low + 1, low + 2, high - 2, high - 1, high]))
    assert result.dtype == dtype_named(name)
    assert at_limits(result).tolist() == [True, False, False, False, False, True]


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_floats_are_conjugated_exactly_in_a_copy(dtype):
    samples = np.array([1 + 2j, -3 - 0.5j], dtype)
    result = conjugated(samples)
    assert (result.dtype, result.tolist()) == (dtype, [1 - 2j, -3 + 0.5j])
    assert samples.tolist() == [1 + 2j, -3 - 0.5j]
