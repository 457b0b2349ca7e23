"""The figures, with empty sources. The page's script fills each source, by name, with the columns from views.py."""

from typing import Any

from bokeh.models import ColumnDataSource, CustomJSExpr, FactorRange, LinearColorMapper, Range1d
from bokeh.models.annotations.legends import Legend
from bokeh.plotting import figure

from radar_pipeline.display.history import MOST_CHANNELS, History
from radar_pipeline.display.pictures import range_doppler, spectrogram
from radar_pipeline.display.views import COLOURS, OUTCOME_NAMES, of_bin, overview

BLUE, RED, GREEN, *_ = COLOURS
GREY = COLOURS[-1]
MARK = "#FF4040"  # on a picture, where no colour of the palette is like it
RANGE, DOPPLER = "range", "doppler"  # labels that the page's script replaces, since it knows the units
Figure = Any  # Bokeh's own annotations cover few of its keywords


def _figure(title: str, x_label: str, y_label: str, height: int = 310, **options: Any) -> Figure:
    make: Any = figure
    made = make(
        title=title, x_axis_label=x_label, y_axis_label=y_label, height=height, sizing_mode="stretch_width",
        tools="pan,box_zoom,wheel_zoom,reset,save", toolbar_location="above", min_border_left=70, **options,
    )  # fmt: skip
    made.axis.axis_label_text_font_style = "normal"
    made.toolbar.logo = None
    for axis in made.axis:
        axis.tags = [axis.axis_label]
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


def _with_image(plot: Figure, source: Any) -> Figure:
    """The script sets the top of the colours, and finds them by the source's name."""
    make: Any = LinearColorMapper
    colours = make(palette="Viridis256", low=0, high=20, nan_color="#eeeeee", name=f"colours {source.name}")
    image = plot.image("image", "x", "y", "dw", "dh", source=source, color_mapper=colours)
    plot.add_layout(image.construct_color_bar(width=12), "right")
    plot.y_range.renderers, plot.y_range.range_padding = [image], 0
    plot.grid.visible = False
    return image


def all_figures() -> dict[str, Figure]:
    """Return every figure, under the id of the page element that it goes into."""
    nothing = History(1)
    make = ColumnDataSource
    empty = (
        overview(nothing) | of_bin(nothing, None) | spectrogram(nothing, None) | range_doppler(nothing, None)["sources"]
    )
    sources = {name: make({key: [] for key in columns}, name=name) for name, columns in empty.items()}
    time_s: Any = Range1d(name="time")
    figures = _of_all_bins(sources, time_s) | _of_a_bin(sources, time_s) | _of_the_solver(sources, time_s)
    for name, plot in figures.items():  # the script gives it a place while the figure is empty
        blank = make({"x": [0], "y": [0]}, name=f"blank {name}")
        text = plot.text("x", "y", {"value": "Nothing to show"}, source=blank, color=GREY, text_align="center")
        for extent in (plot.x_range, plot.y_range):
            if isinstance(renderers := getattr(extent, "renderers", None), list) and renderers:
                renderers.append(text)
    return figures


def _of_all_bins(sources: dict[str, Any], time_s: Any) -> dict[str, Figure]:
    window = _figure("Range-Doppler map (dB over its median)", DOPPLER, RANGE, 460)
    window.x_range.renderers, window.x_range.range_padding = [_with_image(window, sources["spectra"])], 0
    found = sources["detections"]
    rows = window.scatter("doppler", "range", source=found, line_color=MARK, fill_color=None, size=7)
    spreads = window.segment("left", "range", "right", "range", source=found, color=MARK)
    _legend(window, {"Our rows": rows, "Their spread": spreads})
    levels = _figure("Variance over the noise floor (dB)", "Time (s)", RANGE, 340, x_range=time_s)
    _with_image(levels, sources["map"])
    echoes = _figure("Doppler of the rows of all bins", "Time (s)", DOPPLER, 340, x_range=time_s)
    echoes.scatter("time_s", "value", source=sources["echoes"], color=GREY, size=3)
    _legend(echoes, {"Chosen bin": echoes.scatter("time_s", "value", source=sources["doppler"], color=BLUE, size=4)})
    return {"range-doppler": window, "levels": levels, "echoes": echoes}


def _of_a_bin(sources: dict[str, Any], time_s: Any) -> dict[str, Figure]:
    spectra = _figure("Spectrogram (dB over its median)", "Time (s)", DOPPLER, 380, x_range=time_s)
    _with_image(spectra, sources["spectrogram"])
    _legend(spectra, {"Our rows": spectra.scatter("time_s", "value", source=sources["doppler"], color=MARK, size=3)})
    factors: Any = FactorRange
    kinds = factors(OUTCOME_NAMES["reported"], name="kinds")
    outcomes = _figure("What became of the windows that passed the gate", "Time (s)", "", x_range=time_s, y_range=kinds)
    outcomes.hbar("label", 0.6, "to_s", "from_s", source=sources["outcomes"], color="colour")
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
    doppler = _figure("Doppler, ±2 deviations (pale: not one steady tone)", "Time (s)", DOPPLER, x_range=time_s)
    _with_band(doppler, sources["doppler"], BLUE)
    phases = _figure("Phase differences, ±2 deviations", "Time (s)", "Channel less reference (degrees)", x_range=time_s)
    markers = ("hex", "circle", "square", "triangle", "diamond", "inverted_triangle", "plus", "star")
    entries = {
        f"Channel {k}": _with_band(phases, sources[f"phase{k}"], COLOURS[k - 1], markers[k])
        for k in range(MOST_CHANNELS)
    }
    _legend(phases, entries, "channels")
    against_time = {"spectrogram": spectra, "outcomes": outcomes, "gate": gate, "doppler": doppler, "phases": phases}
    return against_time | {"raw": raw, "alpha": alpha}


def _of_the_solver(sources: dict[str, Any], time_s: Any) -> dict[str, Figure]:
    bearings = _figure("Bearings", "Time (s)", "Azimuth (degrees, + left)", x_range=time_s)
    bearings.scatter("time_s", "azimuth", source=sources["positions"], color=BLUE, size=4, marker="marker")
    plan = _figure("Plan view", "x, along the boresight (m)", "y, to the left (m)", 460, match_aspect=True)
    seen = plan.scatter("x", "y", source=sources["positions"], color="#555555", size=5, alpha=0.45, marker="marker")
    extents = plan.patches("xs", "ys", source=sources["extents"], color="colour", fill_alpha=0.2, line_alpha=0.6)
    tracks = plan.multi_line("xs", "ys", source=sources["tracks"], color="colour", line_width=2)
    truth = plan.multi_line("xs", "ys", source=sources["truth"], color="black", line_dash="dotted")
    plan.scatter("x", "y", source=sources["heads"], color="colour", size=6)
    plan.text("x", "y", "label", y_offset=-8, source=sources["heads"], color="colour", text_font_size="14px")
    radar = plan.scatter([0], [0], marker="triangle", color="black", size=11)
    entries = {"Radar": radar, "Positions (x: ghost)": seen, "Tracks": tracks, "Extents": extents, "Truth": truth}
    _legend(plan, entries, "drawn")
    return {"bearings": bearings, "plan": plan}
