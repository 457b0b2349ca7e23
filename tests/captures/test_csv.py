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


def with_units(separator=",", space=" ", micro="u", heading=("Time", "CH1", "CH2")):
    """Each cell has the prefix that suits it, as on an instrument's screen."""
    rows = [heading]
    for n, values in enumerate(VALUES):
        time = f"{125 * n}{space}{micro}s" if n < 8 else f"{n / 8}{space}ms"
        rows.append([time, *(f"{v / 1000:.5f}{space}kV" if abs(v) > 1000 else f"{v}{space}V" for v in values)])
    return "\n".join(map(separator.join, rows)) + "\n"


def rigol(heading="CH1V,CH2V,t0 =-8.000000e-02, tInc = 1.250000e-04,", time=lambda n: "", values=VALUES):
    return heading + "\n" + "".join(f"{time(n)}{a:+.6e},{b:+.6e},,\n" for n, (a, b) in enumerate(values))


def tektronix(spacer=",", length=50, second=lambda time_s: time_s, unit="s"):
    """Each channel has a block of settings, its times and its values."""
    block = [
        "Record Length,5.000000e+01,Points",
        "Sample Interval,1.250000e-04,s",
        "Trigger Point,8.0e+00,",
        ",,",
        ",,",
    ]
    block += ["Source,CH1,", "Vertical Units,V,", "Vertical Scale,5.000000e-01,", f"Horizontal Units,{unit},"]
    block += ["Yzero,0.000000e+00,", "Probe Atten,1.000000e+01,", "Model Number,TDS2012C,", *[",,"] * 50]
    lines = []
    for n, settings in enumerate(block[: max(length, 12)]):
        times_s = (n / 8000 - 0.001, second(n / 8000 - 0.001))
        pairs = [f"{t:16.12f},{v:10.5f}" if n < length else "," for t, v in zip(times_s, VALUES[n], strict=True)]
        lines.append(f"{settings},{pairs[0]},{spacer}{settings},{pairs[1]},\n")
    return "".join(lines)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (table(), "utf-8"),
        (table("Time,A,B", time=lambda n: f"{n / 8:.3f} ms"), "utf-8"),
        (table("Time (ms),A,B", ";", ",", lambda n: f"{n / 8:.3f}ms" if n else "0"), "utf-8"),
        (table("Time,A,B", time=lambda n: f"{125 * n}u"), "utf-8"),
        (rigol(), "utf-8"),
        (rigol().replace(",", ";").replace(".", ","), "utf-8"),
        (rigol("Time(s),CH1(V),CH2(V),t0 = -1e-03s, tInc = 0.000125s,", lambda n: f"{n / 8000 - 0.001:e},"), "utf-8"),
        (rigol("Time(s),CH1(V),CH2(V),t0 = 1s, tInc = 0.000125s,", lambda n: f"{1 + n / 8000:.3e},"), "utf-8"),
        (table("Time interval:,125.0uS\nProbe:,10X,10X\nindex,CH1,CH2", time=str), "utf-8"),
        (table("Record Length,50,50,50,50\nSample Interval,1.25e-4\nTIME,CH1,CH2"), "utf-8"),
        (tektronix(), "utf-8"),
        (tektronix(spacer=""), "utf-8"),
        (tektronix().replace(",", ";").replace(".", ","), "utf-8"),
        (
            "TIME,CH1,,TIME,CH2\n" + "".join(f"{n / 8e3},{a},,{n / 8e3},{b}\n" for n, (a, b) in enumerate(VALUES)),
            "utf-8",
        ),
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
        (with_units().replace("1.125 ms", "1.125"), "line 11: '1.125' is not a number of s"),
        (with_units().replace("1.125 ms", "1.125 mV"), "line 11"),
        (with_units().replace("6.125 ms", "6.125 Ms"), "line 51"),
        (table().replace(str(VALUES[9, 1]), "12m"), "line 11"),
        (tektronix(second=lambda time_s: 2 * time_s), "column 9 have another step"),
        (tektronix(unit="Hz"), "unit of its times"),
        pytest.param("t,a\n" + ("0," + "1" * 60_000 + "-\n") * 20, "no channel|rate|line", id="long cells"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        opened(tmp_path, text)


def test_an_empty_cell_is_nan_and_a_cut_row_is_damage(tmp_path):
    capture = opened(tmp_path, table().replace(str(VALUES[0, 0]), "")[:-12])
    assert np.argwhere(np.isnan(next(capture.blocks()).samples)).tolist() == [[0, 0, 0]]
    assert (capture.length, "line 51" in capture.damage) == (49, True)


def test_a_channel_that_is_mostly_blank_or_badly_written_keeps_its_place(tmp_path):
    def text(cell):
        return "Time (s),A,B\n" + "\n".join(f"{n / 8000:.6f},{cell(n, a)},{b}" for n, (a, b) in enumerate(VALUES))

    (block,) = opened(tmp_path, text(lambda n, a: a if n > 35 else "")).blocks()
    np.testing.assert_array_equal(block.samples[36:, :, 0], VALUES[36:])
    with pytest.raises(InputError, match="line 2"):
        opened(tmp_path, text(lambda _, a: f"{a}dB"))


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


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (with_units(), "utf-8"),
        (with_units(heading=()), "utf-8"),
        (with_units(" "), "utf-8"),
        (with_units(space=",", heading=("Time", "", "CH1", "", "CH2", "")), "utf-8"),
        (with_units("\t", "", "\N{MICRO SIGN}"), "cp1252"),
        (with_units(";", "\N{NO-BREAK SPACE}", "\N{MICRO SIGN}").replace(".", ","), "utf-16"),
    ],
)
def test_each_cell_is_scaled_by_its_own_unit(tmp_path, text, encoding):
    (block,) = opened(tmp_path, text, encoding).blocks()
    assert block.sample_rate_hz == pytest.approx(8000, rel=1e-9)
    np.testing.assert_allclose(block.samples[:, :, 0], VALUES, rtol=1e-12)


def test_a_ramp_is_a_channel_where_the_heading_gives_the_step(tmp_path):
    values = np.c_[np.arange(50) / 4, VALUES[:, 1]]
    (block,) = opened(tmp_path, rigol(values=values)).blocks()
    assert block.sample_rate_hz == 8000
    np.testing.assert_array_equal(block.samples[:, :, 0], values)


def test_a_record_may_be_shorter_than_its_block_of_settings(tmp_path):
    (block,) = opened(tmp_path, tektronix(length=9)).blocks()
    np.testing.assert_array_equal(block.samples[:, :, 0], VALUES[:9])


def test_a_channel_that_was_sampled_later_gets_a_warning(tmp_path, caplog):
    opened(tmp_path, tektronix())
    assert not caplog.text
    (block,) = opened(tmp_path, tektronix(second=lambda time_s: time_s + 5e-5)).blocks()
    np.testing.assert_array_equal(block.samples[:, :, 0], VALUES)
    assert "5e-05 s later" in caplog.text


def test_a_spoiled_first_row_is_not_lost_in_silence(tmp_path, caplog):
    opened(tmp_path, table("x-axis,1,2\nsecond,1,2"))
    assert not caplog.text
    assert opened(tmp_path, table().replace("-0.001000", "start")).length == 49
    assert "line 2" in caplog.text
