"""Puts the page together. All data reaches it as JSON, and its script writes text only as text."""

from importlib import resources
from string import Template
from typing import Any

import orjson


def encoded(data: object) -> bytes:
    return orjson.dumps(data, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NON_STR_KEYS)


def page(view: dict[str, Any] | None) -> bytes:
    """Return the page's HTML. With no view, the page fetches one from its server, again and again."""
    from bokeh.document import Document
    from bokeh.resources import Resources

    from radar_pipeline.display.figures import all_figures

    document = Document()
    figures = all_figures()
    folder = resources.files(__package__)
    for plot in figures.values():
        document.add_root(plot)
    data = {"document": document.to_json(deferred=False), "places": list(figures), "view": view}
    text = Template(folder.joinpath("page.html").read_text("utf-8")).substitute(
        bokeh="\n".join(Resources("inline", components=["bokeh"], log_level="warn").js_raw),
        data=encoded(data).decode().replace("<", "\\u003c"),
        script=folder.joinpath("page.js").read_text("utf-8"),
    )
    return text.encode()
