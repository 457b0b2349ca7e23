"""The manual's examples run, and its links and field lists are current."""

import json
import re
import subprocess
import sys
from dataclasses import fields

import pytest
from commands import ROOT
from ti_files import CFG

from radar_pipeline import Block, Measurements, load_settings
from radar_pipeline.core.counters import Counters

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


PAGES_WITH_PYTHON = ("displacement", "library", "methods", "objects", "solver", "tracking")


@pytest.mark.parametrize("page", ["README.md", *(f"docs/{name}.md" for name in PAGES_WITH_PYTHON)])
def test_python_examples_run(page, capsys):
    for example in examples(ROOT / page, "python"):
        exec(example, {})
    assert capsys.readouterr().out


def test_the_kernel_example_runs(tmp_path):
    """From a file, since numba caches only functions that have one."""
    program = tmp_path / "example.py"
    program.write_text("\n".join(examples(ROOT / "docs/kernels.md", "python")))
    assert "fmul" in subprocess.check_output([sys.executable, program], text=True)


def pointed_at(daemon, example):
    return example.replace("tcp://127.0.0.1:5555", daemon.source).replace("tcp://127.0.0.1:5556", daemon.sink)


def test_the_live_examples_run(daemon, spawn):
    daemon.start()
    (both_ends,) = examples(ROOT / "docs/library.md", "python live")
    assert "[[0. 1.]] 0" in subprocess.check_output(
        [sys.executable, "-c", pointed_at(daemon, both_ends)], text=True, timeout=60
    )
    sender, subscriber = (pointed_at(daemon, example) for example in examples(ROOT / "docs/wire.md", "python"))
    listener = spawn(sys.executable, "-u", "-c", subscriber, stdout=subprocess.PIPE, text=True)
    assert spawn(sys.executable, "-c", sender).wait(60) == 0
    _, frequency_hz, differences = listener.stdout.readline().split(maxsplit=2)
    assert (float(frequency_hz), json.loads(differences)) == (
        pytest.approx(500, abs=0.1),
        pytest.approx([0, 0.5], abs=1e-3),
    )


def test_the_example_driver_runs(daemon):
    daemon.start()
    (driver,) = examples(ROOT / "docs/development.md", "python live")
    subprocess.run([sys.executable, "-c", pointed_at(daemon, driver)], check=True, timeout=60)
    status = daemon.status(lambda status: status["counters"]["samples_processed"] == 384)
    assert (status["counters"]["samples_lost"], status["counters"]["measurements"]) == (128, 3)


def test_settings_examples_load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "profile.cfg").write_text(CFG)
    for example in [example for page in PAGES for example in examples(page, "yaml")]:
        (tmp_path / "example.yaml").write_text(example)
        assert load_settings(tmp_path / "example.yaml") != load_settings()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(("kind", "page"), [(Measurements, "output"), (Counters, "output"), (Block, "library")])
def test_every_field_is_documented(kind, page):
    text = (ROOT / f"docs/{page}.md").read_text()
    assert [field.name for field in fields(kind) if f"`{field.name}`" not in text and field.name != "samples"] == []
