"""The layout of live samples, which is not always that of the files made from them."""

import logging

from radar_pipeline.captures.dca1000.words import ChirpLayout
from radar_pipeline.settings.sources import Dca1000

log = logging.getLogger(__name__)

_USUAL_HEADER_BYTES = 512  # at the most


def as_sent(card: Dca1000) -> Dca1000:
    """Return the settings without what TI's capture tool does to the words as it writes a file.

    For real samples on two lanes, `reordered` is also the only statement of the order on the wire, so there it stays.
    """
    states_order = card.iq_order == "real" and card.lanes == 2
    if states_order and card.reordered:
        log.warning(
            "dca1000.reordered is true, so live real samples are taken in plain order. If it is set only for files "
            "made with reorderEnable, give the driver --set dca1000.reordered=false."
        )
    ignored = [key for key in ("msb_toggle", *(() if states_order else ("reordered",))) if getattr(card, key)]
    for key in ignored:
        log.info("dca1000.%s describes TI's files, and is not applied to live samples.", key)
    return card.model_copy(update=dict.fromkeys(ignored, False))


def without_header(card: Dca1000) -> ChirpLayout:
    """Return the layout of a chirp's samples alone. Raises SettingsError if the settings do not give one."""
    return ChirpLayout(card.model_copy(update={"chirp_header_bytes": 0}))


class HeaderGauge:
    """Holds the first packets back until the size of a chirp's header can be measured in them.

    Attributes:
        packets: The byte counter and the payload of each one held.
    """

    def __init__(self, card: Dca1000) -> None:
        self.packets: list[tuple[int, bytes]] = []
        self._card = card
        self._needed_bytes = 2 * (without_header(card).bytes + _USUAL_HEADER_BYTES) + 8
        self._unbroken = bytearray()
        self._next = 0

    def layout_with(self, counter: int, payload: bytes) -> ChirpLayout | None:
        """Take a packet, and return the layout if it is now known. Raises SettingsError if there is no header."""
        if self._card.chirp_header_bytes != "auto":
            self.packets.append((counter, payload))
            return ChirpLayout(self._card)
        if counter != self._next:
            self._unbroken.clear()
            del self.packets[:-4096]  # under steady loss this could otherwise grow without end
        self.packets.append((counter, payload))
        self._unbroken += payload
        self._next = counter + len(payload)
        return ChirpLayout(self._card, bytes(self._unbroken)) if len(self._unbroken) >= self._needed_bytes else None
