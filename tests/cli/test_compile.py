"""`radar-pipeline compile`."""

import numpy as np
import pytest
from commands import run


@pytest.mark.parametrize(
    ("words", "ready"),
    [([], "optimal"), (["--set", "estimator.mode=paper"], "paper"), (["--all"], "fir, optimal, paper")],
)
def test_it_prepares_what_is_asked_for(words, ready):
    done = run("compile", *words)
    assert done.returncode == 0
    assert f"These kernels are ready: {ready}." in done.stdout + done.stderr


def test_a_replay_afterwards_compiles_nothing(tmp_path, rng):
    np.save(tmp_path / "a.npy", rng.standard_normal((512, 2)))
    run("compile", "--all")
    for setting in ("estimator.max_tones=3", "estimator.mode=paper"):
        done = run("replay", tmp_path / "a.npy", "--set", "stream.sample_rate_hz=8000", "--set", setting)
        assert done.returncode == 0
        assert "Compil" not in done.stderr
