import pytest

from radar_pipeline.captures.touchstone import read_parameter


@pytest.mark.parametrize(("name", "value"), [("S11", 0.1 + 0.2j), ("S21", 3 + 4j), ("s12", 0.5 + 0.6j), ("S22", 0.7j)])
def test_each_parameter_of_an_amplifier_comes_from_its_own_columns(tmp_path, name, value):
    """A file of two ports lists S11, S21, S12 and S22, in that order."""
    path = tmp_path / "amplifier.s2p"
    path.write_text("# MHz S RI R 50\n100 0.1 0.2 3 4 0.5 0.6 0 0.7\n200 0.1 0.2 3 4 0.5 0.6 0 0.7\n")
    frequency_hz, values = read_parameter(path, name)
    assert frequency_hz == pytest.approx([1e8, 2e8])
    assert values == pytest.approx([value, value])
