"""HOST:PORT, as drivers take it."""

from radar_pipeline.core.errors import SettingsError


def host_and_port(text: str, default_port: int) -> tuple[str, int]:
    host, colon, port = text.removeprefix("tcp://").removeprefix("udp://").partition(":")
    has_labels = all(0 < len(label) < 64 for label in host.removesuffix(".").split("."))
    if not has_labels or not host.isascii() or (colon and not (port.isdecimal() and 0 < int(port) < 65_536)):
        raise SettingsError(f"{text!r} is not an address; it must be HOST or HOST:PORT")
    return host, int(port or default_port)
