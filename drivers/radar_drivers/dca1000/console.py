"""The command line of TI's mmWave SDK demo firmware, on the radar's serial port.

The firmware echoes a line, prints any remarks, then "Done" or "Error" and a number, and then its prompt. It has no
queue, so each line waits for the prompt.
"""

import logging
import os
import re
import time

from radar_drivers.dca1000.errors import BoardFault, RadarSilent
from radar_drivers.dca1000.script import RadarScript

log = logging.getLogger(__name__)

_BAUD = 115_200
_TICK_S = 0.05
_PROMPT_S = 1.0
_REPLY_S = 10.0  # the first sensorStart calibrates the radar
_STOP_S = 3.0
_KEPT_CHARACTERS = 4096
_PROMPT = re.compile(r"\w*:/>")
_UNKNOWN = "is not recognized as a CLI command"
_FINISHED = re.compile(rf"(?:\b(?:Done|Error|Ignored)\b|{_UNKNOWN}).*:/>|Exception:[^\n]*\n", re.DOTALL)
_FAILED = re.compile(rf"\b(?:Error|Ignored)\b|{_UNKNOWN}")


class RadarConsole:
    """Its methods raise BoardFault, or RadarSilent if the firmware does not answer."""

    def __init__(self, port: str) -> None:
        import serial  # only here, since it needs a system's terminal interface

        self._name = f"the radar on {port}"
        try:
            self._port = serial.Serial(port, _BAUD, timeout=_TICK_S, write_timeout=_PROMPT_S, exclusive=True)
        except (OSError, ValueError) as error:
            raise BoardFault(f"cannot open {port}: {_why_not_open(error)}") from None

    def close(self) -> None:
        self._port.close()

    def stop(self, tries: int = 3) -> None:
        """Get the firmware's attention, and stop the radar if it runs."""
        for _ in range(tries):
            if self._exchange("", _PROMPT, _PROMPT_S) is not None:  # this also ends any half-typed line
                break
        else:
            raise RadarSilent(
                f"{self._name} gives no prompt. Check that this is its command port (Application/User UART, or "
                "Enhanced) and not its data port, that it runs the SDK's demo, and that its SOP switches select "
                "functional mode"
            )
        time.sleep(2 * _TICK_S)  # for a second prompt, if the first was that of its start-up
        reply = self._reply_to("sensorStop", _STOP_S)
        if _FAILED.search(reply) and "already stopped" not in reply:
            raise BoardFault(f"{self._name} refused sensorStop: {reply}")

    def configure(self, script: RadarScript) -> None:
        for text, where in script.lines:
            reply = self._reply_to(text, _REPLY_S)
            if where is None and _UNKNOWN in reply:
                log.warning("The radar's firmware does not know %s, so samples may never come.", text.split()[0])
            elif _FAILED.search(reply):
                advice = ". The file may be for another version of the SDK" if _UNKNOWN in reply else ""
                raise BoardFault(f"{f'{where}: ' if where else ''}{self._name} refused `{text}`: {reply}{advice}")

    def start(self) -> None:
        if _FAILED.search(reply := self._reply_to("sensorStart", _REPLY_S)):
            raise BoardFault(f"{self._name} would not start with ti.config: {reply}")

    def _reply_to(self, command: str, timeout_s: float) -> str:
        """Return the firmware's remarks on one line, without the echo and the prompt."""
        text = self._exchange(command, _FINISHED, timeout_s)
        lines = [line.strip() for line in _PROMPT.sub("\n", text or "").splitlines()]
        reply = "; ".join(line for line in lines if line and line != command and line.isprintable())
        if text is None or "Exception:" in reply:
            raise RadarSilent(
                f"{self._name} halted at `{command}`{f' ({reply})' if reply else ''}. Its firmware does so for chirps "
                "that it cannot keep up with, and if channelCfg, adcCfg or lowPower change without a reset"
            )
        return reply

    def _exchange(self, line: str, ending: re.Pattern[str], timeout_s: float) -> str | None:
        """Send a line, and return what comes back up to the ending. Returns None if that does not come in time."""
        deadline = time.monotonic() + timeout_s
        text = ""
        try:
            self._port.read(self._port.in_waiting)
            self._port.write(f"{line}\n".encode("ascii"))
            while not ending.search(text):
                if time.monotonic() > deadline:
                    return None
                text = text[-_KEPT_CHARACTERS:] + self._port.read(self._port.in_waiting or 1).decode("ascii", "replace")
        except OSError as error:
            raise BoardFault(f"lost {self._name}: {error.strerror or error}. Check its USB cable") from None
        return text


def _why_not_open(error: Exception) -> str:
    from serial.tools.list_ports import comports

    cause = error.__context__
    if isinstance(cause, BlockingIOError):
        return "another program has it open"
    if isinstance(cause, PermissionError):
        return "permission denied. On Linux, join the group that owns it, which is usually dialout"
    reason = os.strerror(cause.errno) if isinstance(cause, OSError) and cause.errno else error
    ports = ", ".join(f"{port.device} ({port.description})" for port in comports() if port.vid is not None)
    return f"{reason}. USB serial ports here: {ports or 'none'}"
