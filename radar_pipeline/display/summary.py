"""The view that both pages show: the figures' data, and the words around them."""

from collections.abc import Mapping, Sequence
from typing import Any

from radar_pipeline.display import pictures, views
from radar_pipeline.display.axes import axes_of
from radar_pipeline.display.history import Cell, History
from radar_pipeline.pipeline.summary import why_no_rows
from radar_pipeline.solver.chain import Solver

_LOSSES = ("samples_lost", "samples_discarded", "values_not_finite")


def ambiguity(solver: Solver) -> list[str]:
    counts = solver.counters
    notes = {
        "are ambiguous, and only the best direction of each is drawn": counts.measurements_ambiguous,
        "do not fit the array's geometry": counts.measurements_misfit,
    }
    return [f"{count:,} of {counts.measurements:,} bearings {what}." for what, count in notes.items() if count]


def view_of(
    history: History,
    counters: Mapping[str, int],
    choices: Sequence[int],
    drawn: Sequence[int],
    mapped: Mapping[str, Cell],
) -> dict[str, Any]:
    """`drawn` are the bins whose figures it holds, and `mapped` the windows, each with the chosen one first.

    The caller adds a title, a banner, and the names of the windows to choose from.
    """
    calibration = history.cells[-1].gate["calibration"] if history.cells else "unknown"
    facts = [("Rows", f"{counters.get('measurements', 0):,}", False)]
    facts += [("Not one steady tone", f"{counters.get('measurements_poor_fit', 0):,}", False)]
    facts += [
        (name.replace("_", " ").capitalize(), f"{counters[name]:,}", counters[name] > 0 and "discarded" not in name)
        for name in _LOSSES
        if name in counters
    ]
    channels = views.channel_table(history)
    faults = [f"{row[0]}: {row[-1].lower()}" for row in channels[1:] if row[-1].isupper()]
    if dead := counters.get("measurements_with_dead_channel"):
        faults.insert(0, f"one is dead in {dead:,} results")
    listed = "; ".join(faults[:4])
    if len(faults) > 4:
        listed += "; …"
    facts += [
        ("Channels", listed or ("ok" if channels else "unknown"), bool(faults)),
        ("Calibration", calibration, calibration == "stale"),
    ]
    axes = axes_of(history)
    return {
        "facts": facts,
        "notes": views.thinning(history),
        "settings": "",
        "channels": channels,
        "counters": [
            ["Counters above 0", "Total"],
            *([name, f"{count:,}"] for name, count in counters.items() if count),
        ],
        "steps": len(history.cells),
        "reasons": why_no_rows(counters),
        "labels": {"range": axes.range_label, "doppler": axes.doppler_label},
        "outcomes": list(views.OUTCOME_NAMES.values()),
        "choices": [(bin_, axes.name_of(bin_)) for bin_ in sorted(choices)],
        "window": next(iter(mapped), ""),
        "maps": {name: pictures.range_doppler(history, cell) for name, cell in mapped.items()},
        "chosen": drawn[0] if drawn else None,
        "sources": views.overview(history),
        "bins": {
            bin_: {
                "sources": views.of_bin(history, bin_) | pictures.spectrogram(history, bin_),
                "caption": views.caption(history, bin_),
            }
            for bin_ in ([*drawn] if drawn else [None])
        },
    }
