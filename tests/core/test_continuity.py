from dataclasses import replace

import numpy as np
import pytest

from radar_pipeline import Block, InputError
from radar_pipeline.core.continuity import Continuity


def block(first_sample, length=10):
    return Block(np.zeros((length, 2)), first_sample)


@pytest.mark.parametrize(("given", "first"), [(None, 0), (0, 0), (500, 500)])
def test_the_first_block_may_start_anywhere_without_a_loss(given, first):
    continuity = Continuity()
    placed, lost = continuity.place(block(given))
    assert (placed.first_sample, lost) == (first, 0)
    assert continuity == Continuity(next_sample=first + 10, lost=0, gaps=0)


def test_each_jump_is_one_gap_and_a_block_without_an_index_follows_on():
    continuity = Continuity()
    results = [continuity.place(block(first)) for first in (5, 15, 26, None, 146, None)]
    assert [placed.first_sample for placed, _ in results] == [5, 15, 26, 36, 146, 156]
    assert [lost for _, lost in results] == [0, 0, 1, 0, 100, 0]
    assert continuity == Continuity(next_sample=166, lost=101, gaps=2)


def test_a_loss_before_an_empty_block_is_counted_once():
    continuity = Continuity(next_sample=0)
    assert [continuity.place(each)[1] for each in (block(7, length=0), block(7))] == [7, 0]
    assert continuity == Continuity(next_sample=17, lost=7, gaps=1)


@pytest.mark.parametrize(("first", "jump"), [(None, 0), (0, -20), (19, -1), (20, 0), (23, 3)])
def test_asking_for_the_jump_changes_nothing(first, jump):
    continuity = Continuity(next_sample=20)
    assert continuity.jump(block(first)) == jump
    assert continuity == Continuity(next_sample=20)


@pytest.mark.parametrize("first", [0, 19])
def test_a_block_that_goes_backwards_is_refused_and_changes_nothing(first):
    continuity = Continuity(next_sample=20, lost=3, gaps=1)
    before = replace(continuity)
    with pytest.raises(InputError, match=f"starts at sample {first}, and 20 is next"):
        continuity.place(block(first))
    assert continuity == before
