"""Prints the table of docs/objects.md: our tracks beside a textbook chain's, from the same raw chirps."""

import argparse
import logging
from datetime import datetime

import numpy as np
import textbook_chain
from object_scenes import LOOPS, SCENES
from stonesoup.metricgenerator.ospametric import GOSPAMetric
from stonesoup.types.state import State

from radar_pipeline.core.rows import Rows
from radar_pipeline.core.sampletypes import Array

WARM_UP_FRAMES, CUT_OFF_M = 10, 2.0


def by_frame(tracks: Rows, frames: int) -> list[dict[int, Array]]:
    places: list[dict[int, Array]] = [{} for _ in range(frames)]
    for name, sample, place_m in zip(tracks.track_id, tracks.start_sample, tracks.position_m, strict=True):
        places[sample // LOOPS][name] = place_m[:2]
    return places


def gospa(places: list[dict[int, Array]], truth_m: Array) -> float:
    """Return the mean over the frames. It is the sum of the errors in metres, plus 1 for each false or missed track."""
    metric, costs = GOSPAMetric(p=1, c=CUT_OFF_M), []
    for found, truth in list(zip(places, truth_m, strict=True))[WARM_UP_FRAMES:]:
        states = ([State(place_m, datetime.min) for place_m in each] for each in (found.values(), truth))
        costs.append(metric.compute_gospa_metric(*states)[0].value["distance"])
    return float(np.mean(costs))


def ids_an_object(places: list[dict[int, Array]], truth_m: Array) -> float:
    return float(len(set().union(*places)) / truth_m.shape[1])


def coverage(tracks: Rows, truth_m: Array) -> float:
    """Return the share of the rows near an object that have it inside their 95% ellipse."""
    tracks = tracks[tracks.start_sample >= WARM_UP_FRAMES * LOOPS]
    errors = tracks.position_m[:, None, :2] - truth_m[tracks.start_sample // LOOPS]
    errors = errors[np.arange(len(errors)), np.linalg.norm(errors, axis=2).argmin(1), :, None]
    distance = (errors * np.linalg.solve(tracks.covariance[:, :2, :2], errors)).sum((1, 2))
    near = distance[np.linalg.norm(errors, axis=(1, 2)) < CUT_OFF_M]
    return float(np.mean(near < -2 * np.log(0.05))) if len(near) else np.nan


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--takes", type=int, default=5, help="random scenes of each kind")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    print("| Scene | Ours | With `max_tones: 3` | Textbook | Our ids | Its ids | In 95% |\n|---|" + "---:|" * 6)
    for name, make in SCENES.items():
        rng, scores = np.random.default_rng(arguments.seed), []
        for take in (make(rng) for _ in range(arguments.takes)):
            one, three = (take.solve(estimator={"max_tones": tones}).tracks for tones in (1, 3))
            chains = [by_frame(tracks, len(take.frames)) for tracks in (one, three)]
            chains.append(textbook_chain.tracks(take.frames, take.simulated.simulation, take.size_m))
            ids = [ids_an_object(each, take.truth_m) for each in chains[::2]]
            scores.append([*(gospa(each, take.truth_m) for each in chains), *ids, coverage(one, take.truth_m)])
        print("| {} | {:.3f} | {:.3f} | {:.3f} | {:.1f} | {:.1f} | {:.0%} |".format(name, *np.nanmean(scores, 0)))


if __name__ == "__main__":
    main()
