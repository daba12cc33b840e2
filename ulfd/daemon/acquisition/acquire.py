"""Firing shots until all have arrived, through lost messages and restarts of the devices.

`Acquisition` is the one path by which shots are taken, for scans and for the quick check alike.
"""

import secrets
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np

from ulfd.daemon import clock, lifecycle
from ulfd.daemon.acquisition.hardware import TROUBLE, Hardware
from ulfd.daemon.acquisition.ingest import Ingest, OutOfStep, ScanIngest, Trouble
from ulfd.daemon.acquisition.receiver import Receiver
from ulfd.daemon.acquisition.shot_queue import ScanFailed, ShotQueue, Wanted
from ulfd.daemon.acquisition.sizes import excess
from ulfd.daemon.config import Config, SequenceSettings
from ulfd.daemon.store.folder import Store
from ulfd.daemon.store.journal import Entry
from ulfd.daemon.store.scan_record import ScanRecord
from ulfd.remote.messages import Json
from ulfd.signal.sequence import StatedSequence
from ulfd_drivers.devices import Devices, Record
from ulfd_drivers.protocol import Fire

# Reconnections in a row that bring no shot, before the scan is given up.
_MOST_FRUITLESS_CONNECTIONS = 5
# Navigators that do not match, in a row and in all, before that is taken to last.
_MISMATCHES_IN_A_ROW, _MISMATCHES_IN_ALL = 3, 12


class PauseWanted(Exception):
    """The shots have been broken off, because the scan is to be paused."""


class Acquisition(ABC):
    """Takes a number of noise shots under one sequence, and then the shots that a subclass asks for.

    `stated` adds the sequence's preparations and parameters, if it has any. `counts` says how often each kind of
    trouble was met, such as "lost" or "spoiled".
    """

    def __init__(
        self,
        config: Config,
        hardware: Hardware,
        sequence: SequenceSettings,
        noise_shots: int,
        stated: StatedSequence | None = None,
    ) -> None:
        self._config, self._hardware, self._noise_shots = config, hardware, noise_shots
        self.counts: Counter[str] = Counter()
        # Set when shots are taken back during the firing, so that they come next.
        self._needs_new_plan = False
        hardware.use(sequence, stated)
        # A long preparation must not pass for a lost shot.
        longest = max((each.duration for each in stated.preparations), default=0.0) if stated else 0.0
        self._patience = config.hardware.shot_timeout + longest

    @abstractmethod
    def _connect(self) -> Ingest:
        """Connect to the hardware or raise, and return the `Ingest` that takes the records."""

    @abstractmethod
    def _missing_shots(self, ingest: Ingest) -> list[Wanted]:
        """The lines and navigators that are still to be fired, in order."""

    @abstractmethod
    def _after_shot(self, entry: Entry) -> None:
        """Called for each shot that was kept."""

    @abstractmethod
    def _after_loss(self, error: Exception) -> None:
        """Called when the link to the hardware has failed. Unless this raises, the acquisition connects again."""

    def _heed_pause(self) -> None:  # noqa: B027
        """Called before shots are fired. It raises `PauseWanted` if none should be."""

    def take_shots(self) -> Ingest:
        """Fire every shot that is still missing, and return the `Ingest` that has taken their records."""
        while True:
            ingest, devices = self._connect(), self._hardware.devices
            assert devices
            damaged, jumps = devices.damaged, devices.number_jumps
            try:
                noise = [Wanted("noise", i) for i in range(self._noise_shots) if i not in ingest.have["noise"]]
                self._fire(devices, ingest, noise)
                self._needs_new_plan = True
                while self._needs_new_plan:
                    self._needs_new_plan = False
                    self._fire(devices, ingest, self._missing_shots(ingest))
                return ingest
            except TROUBLE as error:
                self._hardware.lost(error)
                self._after_loss(error)
            finally:
                self.counts += Counter(damaged=devices.damaged - damaged, out_of_order=devices.number_jumps - jumps)

    def _fire(self, devices: Devices, ingest: Ingest, shots: list[Wanted]) -> None:
        """Fire these shots until `ingest` has kept them all. After a long silence, those under way count as lost."""
        queue = ShotQueue(shots, self._config.acquisition.retries, secrets.randbits(30), self.counts)
        heard = time.monotonic()
        while not queue.finished:
            self._heed_pause()
            for shot, wanted in queue.to_fire():
                devices.fire(Fire(shot=shot, kind=wanted.kind, step=wanted.step, preparation=wanted.preparation))
            for event in devices.poll():
                if isinstance(event, Record):
                    self._take(queue, ingest, event)
                else:
                    queue.spoil(event.shot, event.why)
                heard = time.monotonic()
            if time.monotonic() - heard > self._patience:
                queue.give_up_waiting(devices.unconfirmed)
                heard = time.monotonic()

    def _take(self, queue: ShotQueue, ingest: Ingest, record: Record) -> None:
        if (wanted := queue.arrived(record.shot)) is None:
            return
        kept = ingest.take(wanted, record.samples, queue.is_last_try(wanted))
        if isinstance(kept, Trouble):
            queue.spoil(record.shot, *kept)
            return
        queue.accept(record.shot)
        if self._needs_new_plan and wanted.kind == "line":
            queue.drop_waiting()
        if wanted.kind == "noise":
            ingest.noise_meter.add(record.samples, kept.shot.line)
        self._after_shot(kept)

    def stop_firing(self) -> None:
        """Have the controller drop the shots that it has queued. The connection stays open."""
        if self._hardware.devices:
            self._hardware.devices.stop()

    def close(self) -> None:
        """End the acquisition."""
        self.stop_firing()


class ScanAcquisition(Acquisition):
    """The acquisition of one scan into its journal. It goes on from whatever the journal already holds.

    `tell` takes an event of the lifecycle and returns the scan's new record. `on_shot` is called after each journalled
    shot. While `is_pause_wanted` returns True, `fill` raises `PauseWanted`.

    `steps` (planned, 2) is the scan's plan: each line's two phase-encoding steps, in the order of acquisition.
    `target` is the number of lines that is being aimed for. `noise` is the `noise` message, once the noise shots are
    in. `last_kept` is the kind and the preparation of the latest shot.
    """

    def __init__(
        self,
        config: Config,
        store: Store,
        hardware: Hardware,
        record: ScanRecord,
        tell: Callable[[lifecycle.Event], ScanRecord],
        on_shot: Callable[[], None],
        is_pause_wanted: Callable[[], bool] = lambda: False,
    ) -> None:
        super().__init__(config, hardware, record.sequence, record.noise_shots, record.stated)
        self._store, self._on_shot, self._is_pause_wanted = store, on_shot, is_pause_wanted
        self._is_filling = False
        self.record, self.steps, self._tell = record, record.steps(), tell
        own = record.navigator_every
        self._navigator_every = config.acquisition.navigator_every if own is None else own
        self.counts.update(record.counts)
        self.ingest: ScanIngest | None = None
        self.target = 0
        self.last_kept: tuple[str, int] = ("noise", 0)
        self.noise: tuple[Json, bytes] | None = None
        self._last_shot = time.monotonic()
        self._fruitless = 0

    @property
    def lines(self) -> int:
        """The number of lines in the journal."""
        return len(self.ingest.have["line"]) if self.ingest else 0

    @property
    def furthest(self) -> int:
        """How many lines into the plan the journal reaches. After a resume there may be gaps before that."""
        return max(self.ingest.have["line"], default=-1) + 1 if self.ingest else 0

    @property
    def goal(self) -> int:
        """The number of lines that is foreseen. Only a subject's scan is sure to take all of its plan."""
        return len(self.steps) if self.record.kind == "subject" else self.target

    def shots_left(self) -> Counter[tuple[str, int]]:
        """How many shots of each kind and preparation it still takes to reach the `goal`."""
        have, turns = self.ingest.have["line"] if self.ingest else set(), self.record.turns
        left = Counter(("line", index % turns) for index in range(self.goal) if index not in have)
        if self._navigator_every:
            left["navigator", self.record.navigator_preparation] = -(-left.total() // self._navigator_every)
        return +left

    def fill(self, total: int) -> None:
        """Return once the noise shots and the first `total` lines of the plan are journalled.

        It raises `ScanFailed` if they cannot be had.
        """
        self.target, self._is_filling = total, True
        try:
            while True:
                try:
                    self.take_shots()
                    return
                except OutOfStep:
                    self._get_in_step()
        finally:
            self._is_filling = False

    def _heed_pause(self) -> None:
        if self._is_filling and self._is_pause_wanted():
            raise PauseWanted

    def attach(self) -> None:
        """Open the journal for the hardware that is connected, as is needed after a restart."""
        self._connect()

    @property
    def has_navigators(self) -> bool:
        """Whether the journal holds a navigator, with which a later one can be compared."""
        return bool(self.ingest and self.ingest.have["navigator"])

    def navigate(self) -> bool:
        """Fire one navigator. Return whether it arrived and is like the first, in which case it has been journalled."""
        devices, ingest = self._hardware.devices, self.ingest
        if not (devices and ingest and self.has_navigators):
            return False
        number = max(ingest.have["navigator"]) + 1
        try:
            self._fire(devices, ingest, [Wanted("navigator", number, preparation=self.record.navigator_preparation)])
        except TROUBLE as error:
            self._hardware.lost(error)
        except (OutOfStep, ScanFailed):
            # Configuring the devices anew mends a slip. An open door may spoil a shot, and must not end the scan.
            self._hardware.close()
        return number in ingest.have["navigator"]

    def close_the_lines(self) -> None:
        """Follow the last lines with a navigator. If that cannot be had, they are taken back, to be fired again."""
        if self.has_navigators and not self.navigate():
            assert self.ingest
            self.ingest.discard([key for key in self.ingest.watch.unconfirmed if key[0] == "line"])

    def take_back_navigator(self) -> None:
        """Take the last navigator out of the journal."""
        assert self.ingest
        self.ingest.discard([("navigator", max(self.ingest.have["navigator"]))])

    def tell(self, event: lifecycle.Event) -> None:
        """Pass an event of the lifecycle on, and keep the record that follows from it."""
        self.record = self._tell(event)
        if isinstance(event, lifecycle.Resumed):
            self._last_shot = time.monotonic()

    def all_counts(self) -> dict[str, int]:
        """The `counts` of trouble, together with the number of shots of each kind that were kept."""
        kept = {kind: len(indices) for kind, indices in self.ingest.have.items()} if self.ingest else {}
        return {**self.counts, **kept}

    def notice(self, warning: str) -> None:
        """Store a warning with the scan, and tell the operator of it."""
        self.tell(lifecycle.Noticed(warning))

    def repeat(self, lines: Iterable[int], why: str = "contradicted") -> None:
        """Take back the `lines` at these places of the plan, so that `fill` fires them again, ahead of any others.

        They are counted under the word `why`.
        """
        assert self.ingest
        self.ingest.discard(keys := [("line", index) for index in lines])
        self.counts[why] += len(keys)
        self._needs_new_plan = True

    def _get_in_step(self) -> None:
        """Configuring the devices anew mends a slip. If the navigators still differ, the object itself has changed."""
        assert self.ingest
        suspects, in_a_row = self.ingest.watch.take_back()
        self.ingest.discard(suspects)
        self.counts["slips"] += 1
        self._hardware.close()
        if in_a_row >= _MISMATCHES_IN_A_ROW or self.counts["slips"] >= _MISMATCHES_IN_ALL:
            self.ingest.minds_navigators = False
            self.notice(
                f"After line {self.lines} the navigators were no longer like the first. Either the object was moved or "
                "removed, or the readout keeps labelling its records with the wrong shot."
            )

    def _connect(self) -> Ingest:
        hardware = self._hardware
        while not hardware.connect():
            self._heed_pause()
            if hardware.refusal:
                raise ScanFailed(f"it cannot be played: {hardware.refusal}. Change the protocol's `preparations`.")
            # A scan that has not begun can wait for ever; one that has goes stale as things move.
            if self.record.readout and time.monotonic() - self._last_shot > self._config.acquisition.resume_within:
                raise ScanFailed(f"the hardware did not return within acquisition.resume_within: {hardware.problem}")
        receiver = hardware.receiver
        assert receiver
        if self.record.readout is None:
            # The readout's channels may not have been known when the scan was asked for.
            size = (self.record.sequence, self.record.planned, self._navigator_every, self.record.noise_shots)
            if why := excess(*size, len(receiver.used)):
                raise ScanFailed(f"it was not begun, since it {why}.")
            self._store.require_space(self._bytes_needed(receiver))
            self.tell(lifecycle.Connected(receiver.description, clock.now(), self._store.array_key))
        elif self.record.readout != receiver.description:
            raise ScanFailed("the readout's channels or sample format changed during the scan. Start a new scan.")
        if self.ingest is None:
            folder = self._store.folder(self.record)
            self.ingest = ScanIngest(folder, self.record, receiver, self._config.acquisition.keep_raw)
        return self.ingest

    def _bytes_needed(self, receiver: Receiver) -> int:
        sequence = self.record.sequence
        journal_and_archive = 2 * 8 * len(receiver.used) * (sequence.matrix[0] + 1) * sequence.echoes
        raw = receiver.record_bytes * self._config.acquisition.keep_raw
        return int(1.1 * (len(self.steps) + self.record.noise_shots) * (journal_and_archive + raw)) + 10**7

    def _missing_shots(self, ingest: Ingest) -> list[Wanted]:
        """The lines that the journal lacks, with navigators before, among and after them."""
        turns, prepared = self.record.turns, self.record.navigator_preparation
        missing = [Wanted("line", i, (y, z), i % turns) for i, (y, z) in enumerate(self.steps[: self.target].tolist())]
        missing = [wanted for wanted in missing if wanted.index not in ingest.have["line"]]
        if not ((every := self._navigator_every) and missing):
            return missing
        number = max(ingest.have["navigator"], default=0) + 1
        shots = [Wanted("navigator", number, preparation=prepared)]
        for first in range(0, len(missing), every):
            shots += [
                *missing[first : first + every],
                Wanted("navigator", number + 1 + first // every, preparation=prepared),
            ]
        return shots

    def _after_shot(self, entry: Entry) -> None:
        assert self.ingest
        if entry.shot.kind == "noise" and len(self.ingest.have["noise"]) == self.record.noise_shots:
            # It is only for show, and must not cost a scan.
            with suppress(np.linalg.LinAlgError):
                self.noise = self.ingest.noise_meter.message(self.record.id, self.ingest.flagged)
        self.last_kept = entry.shot.kind, entry.shot.preparation
        self._last_shot, self._fruitless = time.monotonic(), 0
        self._on_shot()

    def _after_loss(self, error: Exception) -> None:
        self.counts["reconnections"] += 1
        self._fruitless += 1
        if self._fruitless > _MOST_FRUITLESS_CONNECTIONS:
            raise ScanFailed(f"the link keeps failing: {error}. Check the devices and their messages.") from None

    def close(self) -> None:
        """Stop the controller's queued shots, and bring the journal safely to disk."""
        super().close()
        if self.ingest:
            self.ingest.close()
