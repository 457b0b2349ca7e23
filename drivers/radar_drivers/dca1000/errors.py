"""How the card and the radar fail."""


class BoardFault(Exception):
    """The card or the radar has refused a command, or cannot be reached. The text gives the likely cause."""


class RadarSilent(BoardFault):
    """The radar's firmware does not answer. A reset may cure that."""
