"""Puts the page together. All data reaches it as JSON, and its script writes text only as text."""

from functools import cache
from importlib import resources
from string import Template
from typing import Any

import orjson


def encoded(data: object) -> bytes:
    return orjson.dumps(data, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NON_STR_KEYS)


@cache
def _empty_figures() -> tuple[dict[str, Any], str]:
    """Return what every page holds: the figures with no data in them, and Bokeh's script."""
    from bokeh.document import Document
    from bokeh.resources import Resources

    from radar_pipeline.display.figures import all_figures

    document = Document()
    figures = all_figures()
    with document.models.freeze():  # or each new root makes Bokeh walk all the others again
        for plot in figures.values():
            document.add_root(plot)
    script = "\n".join(Resources("inline", components=["bokeh"], log_level="warn").js_raw)
    return {"document": document.to_json(deferred=False), "places": list(figures)}, script


def page(view: dict[str, Any] | None) -> bytes:
    """Return the page's HTML. With no view, the page fetches one from its server, again and again."""
    figures, bokeh = _empty_figures()
    folder = resources.files(__package__)
    text = Template(folder.joinpath("page.html").read_text("utf-8")).substitute(
        bokeh=bokeh,
        data=encoded(figures | {"view": view}).decode().replace("<", "\\u003c"),
        script=folder.joinpath("page.js").read_text("utf-8"),
    )
    return text.encode()
