"""The figures, with empty sources. The page's script fills each source, by name, with the columns from views.py."""

from typing import Any

from bokeh.models import ColumnDataSource, CustomJSExpr, LinearColorMapper, Range1d
from bokeh.models.annotations.legends import Legend
from bokeh.plotting import figure

from radar_pipeline.display.history import MOST_CHANNELS, History
from radar_pipeline.display.views import COLOURS, of_bin, overview

BLUE, RED, GREEN, *_ = COLOURS
GREY = COLOURS[-1]
Figure = Any  # Bokeh's own annotations cover few of its keywords


def _figure(title: str, x_label: str, y_label: str, height: int = 310, **options: Any) -> Figure:
    make: Any = figure
    made = make(
        title=title, x_axis_label=x_label, y_axis_label=y_label, height=height, sizing_mode="stretch_width",
        tools="pan,box_zoom,wheel_zoom,reset,save", toolbar_location="above", min_border_left=70, **options,
    )  # fmt: skip
    made.axis.axis_label_text_font_style = "normal"
    made.toolbar.logo = None
    return made


def _legend(plot: Figure, items: dict[str, Any], name: str | None = None) -> None:
    make: Any = Legend
    entries = [(label, [renderer]) for label, renderer in items.items()]
    plot.add_layout(
        make(
            items=entries, orientation="horizontal", border_line_color=None, padding=0, margin=2, spacing=14, name=name
        ),
        "below",
    )


def _with_band(plot: Figure, source: Any, colour: str, marker: str = "circle") -> Any:
    """Points and boxes, and no line, which could cross a wrap or a gap."""
    edges = [
        {"expr": CustomJSExpr(code=f"return Array.from(this.data.value, (v, i) => v {sign} this.data.margin[i])")}
        for sign in "+-"
    ]
    plot.quad("from_s", "to_s", *edges, source=source, color=colour, fill_alpha=0.2, line_color=None)
    return plot.scatter("time_s", "value", source=source, color=colour, alpha="opacity", size=4, marker=marker)


def all_figures() -> dict[str, Figure]:
    """Return every figure, under the id of the page element that it goes into."""
    nothing = History(1)
    make = ColumnDataSource
    sources = {
        name: make({key: [] for key in columns}, name=name)
        for name, columns in (overview(nothing) | of_bin(nothing, None)).items()
    }
    time_s: Any = Range1d(name="time")
    levels = _figure("Variance over the noise floor (dB)", "Time (s)", "Range bin", 340, x_range=time_s)
    colours: Any = LinearColorMapper(palette="Viridis256", low=0, high=20, nan_color="#eeeeee", name="colours")
    image = levels.image("image", "x", "y", "dw", "dh", source=sources["map"], color_mapper=colours)
    levels.add_layout(image.construct_color_bar(width=12), "right")
    levels.y_range.range_padding = 0
    levels.yaxis.ticker.min_interval = 1
    levels.yaxis.minor_tick_line_color = None
    echoes = _figure("Doppler of all bins", "Time (s)", "Doppler (Hz)", 340, x_range=time_s)
    echoes.scatter("time_s", "hz", source=sources["echoes"], color=GREY, size=2)
    _legend(echoes, {"Chosen bin": echoes.scatter("time_s", "value", source=sources["doppler"], color=BLUE, size=4)})
    figures = {"levels": levels, "echoes": echoes} | _of_a_bin(sources, time_s) | _of_the_solver(sources, time_s)
    for name, plot in figures.items():  # the script gives it a place while the figure is empty
        blank = make({"x": [0], "y": [0]}, name=f"blank {name}")
        plot.text("x", "y", {"value": "Nothing to show"}, source=blank, color=GREY, text_align="center")
    return figures


def _of_a_bin(sources: dict[str, Any], time_s: Any) -> dict[str, Figure]:
    raw = _figure("Reference channel (real part)", "Samples from the window's start", "Value (source units)")
    raw.line("n", "value", source=sources["raw"], color=BLUE)
    raw.vspan("n", source=sources["events"], color=RED, line_dash="dashed", line_width=2)
    raw.text(
        "n", "y", "label", y_offset="offset", source=sources["events"], color=RED, text_font_size="12px",
        text_baseline="bottom",
    )  # fmt: skip
    raw.y_range.range_padding = 0.6
    alpha = _figure("alpha converging", "Samples from the window's start", "alpha = cos(w)")
    alpha.varea("n", "low", "high", source=sources["alpha"], color=BLUE, alpha=0.2)
    trace = alpha.line("n", "value", source=sources["alpha"], color=BLUE)
    last = alpha.scatter("n", "value", source=sources["published"], color=RED, size=9, marker="diamond")
    _legend(alpha, {"A plain EKF run again, ±2 deviations": trace, "Published": last})
    gate = _figure("Gate", "Time (s)", "Variance (dB)", x_range=time_s)
    styles = {"variance": (BLUE, "solid"), "floor": (GREEN, "dotted"), "threshold": (RED, "dashed")}
    _legend(gate, {
        name.capitalize(): gate.line("time_s", name, source=sources["gate"], color=colour, line_dash=dash, width=1.5)
        for name, (colour, dash) in styles.items()
    })  # fmt: skip
    doppler = _figure("Doppler, ±2 deviations (pale: poor fit)", "Time (s)", "Doppler (Hz)", x_range=time_s)
    _with_band(doppler, sources["doppler"], BLUE)
    phases = _figure(
        "Phase differences, ±2 deviations", "Time (s)", "Channel less reference (degrees)", 380, x_range=time_s
    )
    markers = ("hex", "circle", "square", "triangle", "diamond", "inverted_triangle", "plus", "star")
    entries = {
        f"Channel {k}": _with_band(phases, sources[f"phase{k}"], COLOURS[k - 1], markers[k])
        for k in range(MOST_CHANNELS)
    }
    _legend(phases, entries, "channels")
    return {"raw": raw, "alpha": alpha, "gate": gate, "doppler": doppler, "phases": phases}


def _of_the_solver(sources: dict[str, Any], time_s: Any) -> dict[str, Figure]:
    bearings = _figure("Bearings", "Time (s)", "Azimuth (degrees, positive left)", 380, x_range=time_s)
    bearings.scatter("time_s", "azimuth", source=sources["positions"], color=BLUE, size=3)
    plan = _figure("Plan view", "x, along the boresight (m)", "y, to the left (m)", 380, match_aspect=True)
    seen = plan.scatter("x", "y", source=sources["positions"], color=GREY, size=3, alpha=0.6)
    plan.multi_line("xs", "ys", source=sources["tracks"], color="colour", line_width=2)
    plan.scatter("x", "y", source=sources["heads"], color="colour", size=8)
    plan.text("x", "y", "label", source=sources["heads"], color="colour", text_font_size="13px")
    _legend(plan, {"Positions": seen, "Radar": plan.scatter([0], [0], marker="triangle", color="black", size=11)})
    return {"bearings": bearings, "plan": plan}
