"""Reads the .cfg files of TI's mmWave SDK: one command to a line, as they are sent to the radar's serial port."""

import logging
import re
from collections.abc import Callable, Iterator
from typing import ClassVar

from radar_pipeline.core.errors import brief
from radar_pipeline.settings.ti import chirp_plan
from radar_pipeline.settings.ti.chirp_plan import ChirpCommand, ChirpPlan, Commands, Refusal, checked

log = logging.getLogger(__name__)

_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_LINE_END = re.compile(r"\r\n|\r|\n")
_COMMENT = re.compile(r"%|#|//")
_PLATFORM = re.compile(r"\W*Platform\s*:\s*[xai]WR(\d\d)", re.IGNORECASE)
_LANES_OF_PLATFORM = {"12": 4, "14": 4, "16": 2, "18": 2, "64": 2, "68": 2}
_SUBFRAMES = "subframes (advanced frames) are not supported"
_BPM = "binary phase coding (BPM) is not supported; the transmitters must take turns"
_UNSUPPORTED = {
    "advframecfg": _SUBFRAMES,
    "subframecfg": _SUBFRAMES,
    "bpmcfgadvanced": _BPM,
    "ddmphaseshiftantorder": "Doppler division (DDM) is not supported; the transmitters must take turns",
    "chirpcomncfg": "the commands of the low-power SDK (xWRL) are not supported; set dca1000 and fmcw by hand",
}

Arguments = list[float]


def read_sdk_cfg(text: str, name: str) -> ChirpPlan:
    """Return the chirp plan in the text of an SDK .cfg file.

    Raises Refusal, with the number of the line at fault. Commands that do not shape the samples are passed over.
    """
    radar = _Radar()
    for line in _LINE_END.split(text):
        if platform := _PLATFORM.match(line):
            radar.commands.lanes = _LANES_OF_PLATFORM.get(platform[1])
    where = f"{name}, line 1"
    for where, words in commands_in(text, name):
        radar.send(where, words[0], words[1:])
    return radar.plan(where)


def commands_in(text: str, name: str) -> Iterator[tuple[str, list[str]]]:
    """Yield the place and the words of each command in the text of an SDK .cfg file, without the comments."""
    for number, line in enumerate(_LINE_END.split(text), 1):
        if words := _COMMENT.split(line, 1)[0].split():
            yield f"{name}, line {number}", words


def numbers_of(where: str, command: str, words: list[str], counts: tuple[int, ...]) -> Arguments:
    """Return a command's arguments. Raises Refusal unless they are numbers, and as many as one of `counts`."""
    if len(words) not in counts:
        allowed = " or ".join(map(str, counts))
        raise Refusal(where, f"{command} takes {allowed} numbers, and this line has {len(words)}")
    for word in words:
        if not _NUMBER.fullmatch(word):
            raise Refusal(where, f"{command} has {brief(word)} where a number should be")
    return list(map(float, words))


class _Radar:
    """Takes commands in order. As on the radar itself, a later one replaces an earlier one."""

    def __init__(self) -> None:
        self.commands = Commands()
        self._buffer: tuple[str, bool] | None = None  # where adcbufCfg stands, and whether it says real
        self._unsupported: dict[str, Refusal | None] = {}  # by command, since a later line may switch it off again
        self._earlier: dict[tuple[object, ...], tuple[str, Arguments]] = {}

    def send(self, where: str, command: str, words: list[str]) -> None:
        key = command.lower()
        if key in _UNSUPPORTED:
            raise Refusal(where, f"{command}: {_UNSUPPORTED[key]}")
        if key == "flushcfg":
            self.commands.frame = None
            self.commands.profiles.clear()
            self.commands.chirps.clear()
            self._earlier.clear()
        if key not in self._READERS:
            return
        read, counts, naming = self._READERS[key]
        values = numbers_of(where, command, words, counts)
        earlier_at, earlier = self._earlier.get((key, *values[:naming]), (where, values))
        if earlier != values:
            log.warning("%s: this %s replaces the different one at %s, as on the radar.", where, command, earlier_at)
        self._earlier[key, *values[:naming]] = where, values
        read(self, where, values)

    def plan(self, last_line: str) -> ChirpPlan:
        commands = self.commands
        for refusal in filter(None, self._unsupported.values()):
            raise refusal
        if commands.antennas is None or commands.frame is None or commands.bits is None:
            given = {"channelCfg": commands.antennas, "adcCfg": commands.bits, "frameCfg": commands.frame}
            missing = " and no ".join(command for command, value in given.items() if value is None)
            raise Refusal(last_line, f"the commands end here, and there is no {missing}")
        if self._buffer and self._buffer[1] != (commands.adc_format == 0):
            raise Refusal(self._buffer[0], "adcbufCfg and adcCfg disagree on whether the samples are real or complex")
        return chirp_plan.plan_of(commands, commands.antennas, commands.frame)

    def _mode(self, where: str, values: Arguments) -> None:
        mode = checked(where, "dfeDataOutputMode", values[0], 1, 3, whole=True)
        problem = {2: "continuous mode has no chirps", 3: _SUBFRAMES}.get(int(mode))
        self._unsupported["mode"] = Refusal(where, f"dfeDataOutputMode {mode:g}: {problem}") if problem else None

    def _channels(self, where: str, values: Arguments) -> None:
        if any(values[2:]):
            raise Refusal(where, "cascaded radars are not supported")
        self.commands.antennas = chirp_plan.make_antennas(where, receivers=values[0], transmitters=values[1])

    def _adc(self, where: str, values: Arguments) -> None:
        self.commands.bits = chirp_plan.adc_bits(where, values[0])
        self.commands.adc_format = chirp_plan.adc_format(where, values[1])

    def _adc_buffer(self, where: str, values: Arguments) -> None:
        is_real, swaps_iq, _, _ = values[-4:]  # newer SDKs put a subframe's number first
        self._buffer = where, bool(checked(where, "the buffer's output format", is_real, 0, 1, whole=True))
        self.commands.swaps_iq = bool(checked(where, "the sample swap", swaps_iq, 0, 1, whole=True))

    def _profile(self, where: str, values: Arguments) -> None:
        number, start, idle, adc_start, ramp_end, _, _, slope, _, samples, rate, *_ = values
        self.commands.profiles[self._profile_number(where, number)] = chirp_plan.make_profile(
            where,
            start_ghz=start,
            idle_us=idle,
            adc_start_us=adc_start,
            ramp_end_us=ramp_end,
            slope_mhz_per_us=slope,
            samples=samples,
            rate_ksps=rate,
        )

    def _chirp(self, where: str, values: Arguments) -> None:
        first, last, profile, start, slope, idle, adc_start, mask = values
        chirp = ChirpCommand(
            where,
            self._profile_number(where, profile),
            chirp_plan.make_variation(
                where, start_hz=start, slope_khz_per_us=slope, idle_us=idle, adc_start_us=adc_start
            ),
            int(checked(where, "the mask of transmitters", mask, 0, 15, whole=True)),
        )
        self.commands.chirps |= dict.fromkeys(chirp_plan.chirp_indices(where, first, last), chirp)

    def _frame(self, where: str, values: Arguments) -> None:
        first, last, loops, _, period_ms, _, _ = values
        self.commands.frame = chirp_plan.make_frame(where, first=first, last=last, loops=loops, period_ms=period_ms)

    def _phase_coding(self, where: str, values: Arguments) -> None:
        is_enabled = values[-3]
        self._unsupported["bpm"] = Refusal(where, f"bpmCfg: {_BPM}") if is_enabled else None

    def _lvds_stream(self, where: str, values: Arguments) -> None:
        has_header, data_format, has_user_data = values[-3:]
        self.commands.has_headers = bool(has_header)
        problem = "lvdsStreamCfg mixes other data in with the samples; capture with dataFmt 1 and enableSW 0"
        self._unsupported["lvds"] = Refusal(where, problem) if data_format not in (0, 1) or has_user_data else None

    @staticmethod
    def _profile_number(where: str, value: float) -> int:
        return int(checked(where, "the profile's number", value, 0, 255, whole=True))

    # For each command: its reader, how many arguments the SDKs give it, and how many of those name its subject.
    _READERS: ClassVar[dict[str, tuple[Callable[["_Radar", str, Arguments], None], tuple[int, ...], int]]] = {
        "dfedataoutputmode": (_mode, (1,), 0),
        "channelcfg": (_channels, (2, 3), 0),
        "adccfg": (_adc, (2,), 0),
        "adcbufcfg": (_adc_buffer, (4, 5), 0),
        "profilecfg": (_profile, (14,), 1),
        "chirpcfg": (_chirp, (8,), 2),
        "framecfg": (_frame, (7,), 0),
        "bpmcfg": (_phase_coding, (3, 4), 0),
        "lvdsstreamcfg": (_lvds_stream, (3, 4), 0),
    }
