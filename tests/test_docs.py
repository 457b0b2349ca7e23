"""The manual's examples run, and its links and field lists are current."""

import re
from dataclasses import fields

import pytest
from commands import ROOT

from radar_pipeline import Block, Measurements, load_settings
from radar_pipeline.model import Counters

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", ["README.md", "docs/library.md"])
def test_python_examples_run(page, capsys):
    for example in examples(ROOT / page, "python"):
        exec(example, {})
    assert capsys.readouterr().out


def test_settings_examples_load(tmp_path):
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
