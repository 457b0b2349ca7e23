"""Cuts the annotations out of large metadata unparsed. We use none, and as objects they are 25 times the size."""

import re

import numpy as np

_WORTH_CUTTING = 2**20
_CHUNK = 2**20
_START = re.compile(r'"annotations"\s{0,999}:\s{0,999}\[')


def without_annotations(text: str) -> str:
    if len(text) < _WORTH_CUTTING or not (match := _START.search(text)):
        return text
    # With the escapes masked, every quote opens or closes a string.
    rest = text[match.end() :].replace("\\\\", "__").replace('\\"', "__")
    depth, is_in_string = 1, False
    for first in range(0, len(rest), _CHUNK):
        codes = np.frombuffer(rest[first : first + _CHUNK].encode("ascii", "replace"), np.uint8)
        quoted = np.logical_xor.accumulate(codes == ord('"')) ^ is_in_string
        depths = depth + np.cumsum(((codes == ord("[")).astype(np.int8) - (codes == ord("]"))) * ~quoted)
        if len(ends := np.flatnonzero(depths == 0)):
            return text[: match.end()] + text[match.end() + first + int(ends[0]) :]
        depth, is_in_string = int(depths[-1]), bool(quoted[-1])
    return text[: match.end()]
