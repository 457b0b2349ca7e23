"""Rows are delivered before the work that changes none of them."""

import numpy as np
from signals import nested, scene

from radar_pipeline import Block, Measurements, Pipeline, process
from radar_pipeline.pipeline.chain import add_observer, push_to

WINDOW = 128


class Witness:
    def __init__(self, events):
        self.events = events
        self.windows = {}

    def note(self, block):
        pass

    def wants(self):
        return None

    def see(self, snapshot):
        self.events.append("seen")
        for number, start in enumerate(snapshot.windows.start_sample.tolist()):
            self.windows[start] = snapshot.windows.values(number, WINDOW).copy()


def test_an_observer_waits_for_the_rows(rng):
    pipeline, events = Pipeline(nested()), []
    add_observer(pipeline, Witness(events))
    push_to(pipeline, Block(scene(rng, WINDOW, 2, 1)[0]), lambda found: events.append(len(found)))
    assert events == [1, "seen"]
    assert pipeline.counters.measurements == pipeline.counters.windows_reported == 1


def test_windows_that_span_blocks_reach_observers_whole_though_the_caller_reuses_its_array(rng):
    samples = scene(rng, 12 * WINDOW, 2, 1)[0]
    pipeline, witness, parts = Pipeline(nested()), Witness([]), []
    add_observer(pipeline, witness)
    for piece in np.split(samples, np.cumsum([100, 100, 20, 36, 300, 128, 84, 1, 400])):
        push_to(pipeline, Block(reused := piece.copy()), parts.append)
        reused.fill(np.nan)
    assert np.array_equal(np.concatenate(list(witness.windows.values())), samples)
    assert np.array_equal(Measurements.concatenate(parts).phase_diff_rad, process(samples, nested()).phase_diff_rad)
