"""The mount and the bounds in the .cfg files of TI's people-tracking demos.

TI's x is to the right and its y is ahead, where our x is ahead and our y to the left. Its azimuth tilt turns the radar
clockwise, seen from above, and its elevation tilt turns it down.
"""

from typing import Any

from radar_pipeline.settings.ti.chirp_plan import Refusal
from radar_pipeline.settings.ti.sdk_cfg import commands_in, numbers_of

_COUNTS = {"sensorposition": (3, 5), "boundarybox": (4, 6)}
_ANY_HEIGHT_M = 1000.0


def commands_of_placement(text: str, name: str) -> dict[str, tuple[str, list[str]]]:
    """Return the place and the words of the last of each command, by its name in lower case."""
    return {words[0].lower(): (where, words) for where, words in commands_in(text, name) if words[0].lower() in _COUNTS}


def read_placement(text: str, name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the keys of the sections `mount` and `site`. Raises Refusal if the file has neither, or a bad one."""
    if not (commands := commands_of_placement(text, name)):
        raise Refusal(name, "ti.use_mount is true, and the file has no sensorPosition or boundaryBox")
    numbers = {key: numbers_of(where, words[0], words[1:], _COUNTS[key]) for key, (where, words) in commands.items()}
    mount: dict[str, Any] = {}
    site: dict[str, Any] = {}
    if position := numbers.get("sensorposition"):
        right, ahead, height, clockwise, down = [0.0, 0.0, *position][-5:]
        mount = {"position_m": (ahead, 0.0 - right, height), "yaw_deg": 0.0 - clockwise, "tilt_deg": down}
    if box := numbers.get("boundarybox"):
        left, right, near, far, low, high = [*box, -_ANY_HEIGHT_M, _ANY_HEIGHT_M][:6]
        if not (left < right and near < far and low < high):
            raise Refusal(commands["boundarybox"][0], "boundaryBox must give each lower limit before its upper one")
        site = {"bounds_m": ((near, far), (0.0 - right, 0.0 - left), (low, high))}
    return mount, site
