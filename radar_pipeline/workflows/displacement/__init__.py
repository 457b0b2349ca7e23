"""The displacement of a target that barely moves, from the phase of one range bin."""
