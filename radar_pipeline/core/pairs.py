"""Finds what lies near what, in time that grows with the number of pairs found."""

import numpy as np

from radar_pipeline.core.sampletypes import Array


def pairs_within(centres: Array, reaches: Array | float, ascending: Array) -> tuple[Array, Array]:
    """Return the indices of each centre and of each of the sorted values that lies within its reach."""
    firsts = ascending.searchsorted(centres - reaches)
    counts = ascending.searchsorted(centres + reaches, "right") - firsts
    owners = np.arange(len(centres)).repeat(counts)
    return owners, np.arange(len(owners)) + (firsts - counts.cumsum() + counts)[owners]


def best_of_each(groups: Array, costs: Array) -> Array:
    """Return the index of the lowest cost in each group, in the order of the groups."""
    order = np.lexsort((costs, groups))
    is_first = np.ones(len(order), np.bool_)
    is_first[1:] = groups[order[1:]] != groups[order[:-1]]
    return order[is_first]
