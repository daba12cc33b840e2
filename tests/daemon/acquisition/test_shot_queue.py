from collections import Counter

import pytest

from ulfd.daemon.acquisition.shot_queue import ScanFailed, ShotQueue, Wanted


def test_lost_shots_are_repeated_and_doubles_ignored():
    counts, wanted = Counter(), [Wanted("line", i) for i in range(5)]
    queue = ShotQueue(wanted, retries=1, first_id=0, counts=counts)
    assert [shot for shot, _ in queue.to_fire()] == [1, 2, 3, 4, 5]
    for shot in (3, 2, 4, 5):
        assert queue.arrived(shot) == wanted[shot - 1]
        queue.accept(shot)
    assert queue.arrived(5) is None
    assert (queue.to_fire(), queue.finished) == ([(6, wanted[0])], False)
    assert counts == {"lost": 1, "surplus": 1}
    with pytest.raises(ScanFailed, match="failed 2 times"):
        queue.give_up_waiting()


def test_a_shot_that_was_spoiled_to_the_limit_may_still_be_lost():
    queue = ShotQueue([wanted := Wanted("noise", 0)], retries=1, first_id=0, counts=Counter())
    queue.spoil(queue.to_fire()[0][0], "was clipped")
    assert queue.to_fire() and queue.is_last_try(wanted)
    queue.give_up_waiting()
    assert queue.to_fire() == [(3, wanted)]


def test_a_queue_that_drops_its_waiting_shots_ends_with_those_under_way():
    queue = ShotQueue([Wanted("line", i) for i in range(20)], retries=1, first_id=0, counts=Counter())
    fired = queue.to_fire()
    queue.drop_waiting()
    for shot, _ in fired:
        assert not queue.finished
        queue.accept(shot)
    assert queue.finished and not queue.to_fire()
