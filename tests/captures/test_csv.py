import numpy as np
import pytest

from radar_pipeline import InputError
from radar_pipeline.captures import open_capture

VALUES = np.round(np.random.default_rng(0).normal(0, 900, (50, 2)), 2)


def table(heading="Time (s),CH1,CH2", separator=",", decimal=".", time=lambda n: f"{n / 8000 - 0.001:.6f}", cell="{}"):
    rows = [[time(n), *map(str, values)] for n, values in enumerate(VALUES)]
    lines = [separator.join(cell.format(value.replace(".", decimal)) for value in row) for row in rows]
    return "\n".join([*filter(None, [heading.replace(",", separator)]), *lines]) + "\n"


def opened(tmp_path, text, encoding="utf-8", rate_hz=None, **capture):
    (tmp_path / "a.CSV").write_bytes(text.encode(encoding))
    return open_capture(tmp_path / "a.CSV", {"capture": capture, "stream": {"sample_rate_hz": rate_hz}})


def in_ms(n):
    return f"{n / 8:.3f}"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (table(), "utf-8"),
        (table(""), "utf-8-sig"),
        (table(separator=";", decimal=",").replace("\n", ";\r\n"), "utf-16"),
        (table(separator="\t", decimal=",").replace("\n", "\n\n"), "utf-16-be"),
        (table(separator="   ", heading="Time,A,B"), "utf-8"),
        (table(decimal=",", cell='"{}"'), "utf-8"),
        (table(cell=" {} ").replace("-", "\N{MINUS SIGN}"), "utf-8"),
        (table("Model,DS1054Z\nPoints,50\n,,\nx-axis,1,2\nsecond,Volt,Volt") + "End of data\n", "utf-8"),
        (table("Zeit,A,B\n(ms),(V),(V)", ";", ",", in_ms), "cp1252"),
        (table("Запись 3\nВремя (мс),A,B", ";", ",", in_ms), "cp1251"),
        (table("Time [\N{MICRO SIGN}s],A,B", time=lambda n: str(125 * n)), "cp1252"),
        (table(",time,A,B", time=lambda n: f"{n},{n / 8000:e}"), "utf-8"),
        (table("X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1e-3,1.25e-4", time=str), "utf-8"),
        (
            table("", time=lambda n: f"{['Record Length,5.0e1,', 'Source,CH1,', ',,'][min(n, 2)]},{n / 8000:.6f}"),
            "utf-8",
        ),
    ],
)
def test_any_way_of_saving_gives_the_same_samples(tmp_path, text, encoding):
    (block,) = opened(tmp_path, text, encoding).blocks()
    assert block.sample_rate_hz == pytest.approx(8000, rel=1e-9)
    np.testing.assert_array_equal(block.samples[:, :, 0], VALUES)


def test_rounded_times_are_not_uneven(tmp_path):
    (block,) = opened(tmp_path, table(time=lambda n: f"{n / 44_100:.5f}")).blocks()
    assert block.sample_rate_hz == pytest.approx(44_100, rel=2e-3)


def test_missing_rows_are_an_error_until_a_setting_settles_them(tmp_path):
    text = table(time=lambda n: f"{(n + 3 * (n >= 20)) / 8000:.6f}")
    with pytest.raises(InputError, match=r"uneven time steps: 0.0005 at line 22.*capture\.time_gaps.*sample_rate_hz"):
        opened(tmp_path, text)
    assert [(b.first_sample, len(b)) for b in opened(tmp_path, text, time_gaps=True).blocks()] == [(0, 20), (23, 30)]
    assert [len(b) for b in opened(tmp_path, text, rate_hz=8000).blocks()] == [50]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (table("n,A,B", time=str), "stream.sample_rate_hz"),
        (table("Time (ticks),A,B"), "capture.time_unit"),
        ("1,000;2,500\n1,001;3,500\n1,002;1,250\n", "capture.decimal"),
        (table().replace(str(VALUES[9, 1]), "over"), "line 11"),
        (table().replace(f",{VALUES[9, 1]}", ""), "line 11"),
        (table().replace(str(VALUES[9, 1]), "1,2"), "line 11"),
        ("just words\n", "no rows of numbers"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        opened(tmp_path, text)


def test_an_empty_cell_is_nan_and_a_cut_row_is_damage(tmp_path):
    capture = opened(tmp_path, table().replace(str(VALUES[0, 0]), "")[:-12])
    assert np.argwhere(np.isnan(next(capture.blocks()).samples)).tolist() == [[0, 0, 0]]
    assert (capture.length, "line 51" in capture.damage) == (49, True)


def test_a_channel_that_is_mostly_blank_or_has_units_keeps_its_place(tmp_path):
    def text(cell):
        return "Time (s),A,B\n" + "\n".join(f"{n / 8000:.6f},{cell(n, a)},{b}" for n, (a, b) in enumerate(VALUES))

    (block,) = opened(tmp_path, text(lambda n, a: a if n > 35 else "")).blocks()
    np.testing.assert_array_equal(block.samples[36:, :, 0], VALUES[36:])
    with pytest.raises(InputError, match="line 2"):
        opened(tmp_path, text(lambda _, a: f"{a}V"))


@pytest.mark.parametrize(
    ("heading", "time"),
    [
        ("X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1e-3,1.25e-4", str),
        ("Sample,Time (ms) since 12 s,Unix time (s),A,B", lambda n: f"{n},{n / 8},{1.7e9 + n / 8000:.6f}"),
    ],
)
def test_counters_and_second_clocks_are_no_channels_even_with_a_gap(tmp_path, heading, time):
    blocks = list(opened(tmp_path, table(heading, time=lambda n: time(n + (n >= 20))), time_gaps=True).blocks())
    assert [(b.first_sample, b.samples.shape[:2], b.sample_rate_hz) for b in blocks] == [
        (0, (20, 2), 8000),
        (21, (30, 2), 8000),
    ]
