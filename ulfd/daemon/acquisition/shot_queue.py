"""Keeping track of which shots are still to be fired, which are on their way, and which must be repeated.

Nothing here touches a socket or a clock.
"""

from collections import Counter, deque
from collections.abc import Container, Iterable
from dataclasses import dataclass

from ulfd.errors import UlfdError
from ulfd_drivers.protocol import ShotKind

# Enough to keep the controller busy, and few enough that an abort is prompt.
_IN_FLIGHT = 8
# A shot is taken for lost, not late, once this many later ones have arrived.
_OVERTAKEN = 3
_CHECK_THE_LINK = "Check the readout and its link, or raise acquisition.retries."


class ScanFailed(UlfdError):
    """The scan cannot be completed."""


@dataclass(frozen=True)
class Wanted:
    """A shot that a scan needs: its `kind`, and its `index` among the plan's shots of that kind.

    `step` is its phase encoding, and `preparation` the number of its preparation.
    """

    kind: ShotKind
    index: int
    step: tuple[int, int] = (0, 0)
    preparation: int = 0


class ShotQueue:
    """Hands out the `wanted` shots for firing until each one has been accepted.

    Each firing gets a new number, counted on from `first_id`, so that a late record is not mistaken for its repeat. A
    shot may be lost `retries` times and spoiled as often; after that, `ScanFailed` is raised. The trouble that is met
    is added to `counts`.
    """

    def __init__(self, wanted: Iterable[Wanted], retries: int, first_id: int, counts: Counter[str]) -> None:
        self._waiting = deque(wanted)
        self._missing = set(self._waiting)
        self._retries, self._next_id, self._counts = retries, first_id, counts
        self._fired: dict[int, Wanted] = {}
        self._in_flight: dict[int, int] = {}
        # Losses and spoilings count apart, or a sick channel would use up a shot's patience with the link.
        self._failures: Counter[tuple[Wanted, str]] = Counter()

    @property
    def finished(self) -> bool:
        """Whether every wanted shot has been accepted."""
        return not self._missing

    def to_fire(self) -> list[tuple[int, Wanted]]:
        """The shots to fire now, each with its number. They then count as on their way."""
        shots = []
        while self._waiting and len(self._in_flight) < _IN_FLIGHT:
            wanted = self._waiting.popleft()
            if wanted in self._missing:
                self._next_id += 1
                self._fired[self._next_id], self._in_flight[self._next_id] = wanted, 0
                shots.append((self._next_id, wanted))
        return shots

    def drop_waiting(self) -> None:
        """Give up the shots that are not on their way yet. The queue is then finished once the others are in."""
        self._missing.difference_update(self._waiting)
        self._waiting.clear()

    def arrived(self, shot: int) -> Wanted | None:
        """Note that the record of firing number `shot` has arrived, and return the shot that it was fired for.

        It is None if the record came twice or is no longer needed. Earlier shots that several later ones have overtaken
        are taken for lost.
        """
        wanted = self._fired.get(shot)
        if wanted is None or wanted not in self._missing:
            self._in_flight.pop(shot, None)
            self._counts["surplus"] += 1
            return None
        for earlier in [other for other in self._in_flight if other < shot]:
            self._in_flight[earlier] += 1
            if self._in_flight[earlier] >= _OVERTAKEN:
                self._repeat(earlier, "lost", "did not arrive")
        return wanted

    def is_last_try(self, wanted: Wanted) -> bool:
        """Whether this shot has used up its repeats, so that one more spoiled record would end the scan."""
        return self._failures[wanted, "spoiled"] >= self._retries

    def accept(self, shot: int) -> None:
        """Note that the record of firing number `shot` has been kept."""
        self._in_flight.pop(shot, None)
        self._missing.discard(self._fired.pop(shot))

    def spoil(self, shot: int, why: str, remedy: str | None = None) -> None:
        """Have firing number `shot` repeated. `why` and `remedy` go into the error if it has no repeats left."""
        if shot in self._in_flight:
            self._repeat(shot, "spoiled", why, remedy)
        self._fired.pop(shot, None)

    def give_up_waiting(self, unconfirmed: Container[int] = ()) -> None:
        """Take all shots that are on their way for lost, and have them repeated.

        The `unconfirmed` ones are those whose data did arrive, but which the controller never reported as fired.
        """
        for shot in list(self._in_flight):
            self._repeat(
                shot, "lost", "had no `fired` from the controller" if shot in unconfirmed else "did not arrive"
            )

    def _repeat(self, shot: int, counter: str, why: str, remedy: str | None = None) -> None:
        wanted = self._fired[shot]
        del self._in_flight[shot]
        if wanted not in self._missing:
            return
        self._counts[counter] += 1
        if self._failures[wanted, counter] >= self._retries:
            raise ScanFailed(
                f"a {wanted.kind} shot failed {self._retries + 1} times; the last time it {why}. "
                f"{remedy or _CHECK_THE_LINK}"
            )
        self._failures[wanted, counter] += 1
        self._waiting.appendleft(wanted)
