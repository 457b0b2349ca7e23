"""Prints the table of docs/people.md: how often one real walker is counted as one, by us and by DBSCAN and a filter.

Each file is a NumPy archive whose `points` has the columns frame, x, y, radial velocity and peak value, on our axes.
"""

import argparse
from pathlib import Path

import numpy as np
import textbook_chain

from radar_pipeline import Scan, Tracker
from radar_pipeline.core.sampletypes import Array

PERIOD_S, WARM_UP_FRAMES = 0.1, 20


def clouds_in(path: Path) -> list[Array]:
    points = np.load(path)["points"].astype(float)
    return np.split(points[:, 1:], points[:, 0].searchsorted(np.arange(1, points[-1, 0] + 1)))


def our_ids(clouds: list[Array]) -> list[list[int]]:
    tracker = Tracker({"track": {"object": "person"}})
    scans = (
        Scan(PERIOD_S * frame, cloud[:, :2], radial_velocity_m_s=cloud[:, 2], power_db=20 * np.log10(cloud[:, 3]))
        for frame, cloud in enumerate(clouds)
    )
    return [tracker.push(scan).track_id.tolist() for scan in scans]


def textbook_ids(clouds: list[Array], least: int) -> list[list[int]]:
    polar = (np.c_[np.hypot(x, y), np.arctan2(y, x), speed, peak**2] for x, y, speed, peak in map(np.transpose, clouds))
    scans = (textbook_chain.clusters(points, 1.0, least) for points in polar)
    return [list(found) for found in textbook_chain.follow(scans, PERIOD_S, 1.0)]


def score(ids: list[list[int]]) -> tuple[float, int]:
    """Return the share of frames that have one track, and the number of ids."""
    return float(np.mean([len(each) == 1 for each in ids[WARM_UP_FRAMES:]])), len(set().union(*ids))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+")
    print("| Recording | Ours | DBSCAN, 3 points | DBSCAN, tuned | Its least cluster |\n|---|" + "---:|" * 4)
    for path in parser.parse_args().files:
        clouds = clouds_in(path)
        textbook = {least: score(textbook_ids(clouds, least)) for least in range(1, 13)}
        best = max(textbook, key=lambda least: textbook[least][0])
        cells = ["{:.0%} ({})".format(*each) for each in (score(our_ids(clouds)), textbook[3], textbook[best])]
        print(f"| {path.stem} | {' | '.join(cells)} | {best} |")


if __name__ == "__main__":
    main()
