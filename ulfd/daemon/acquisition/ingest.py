"""What happens to each record as it arrives: it is demodulated, inspected and, in a scan, journalled."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ulfd.calibration.verdict import MOST_BAD_CHANNELS
from ulfd.daemon import clock
from ulfd.daemon.acquisition.noise_meter import NoiseMeter
from ulfd.daemon.acquisition.receiver import Receiver
from ulfd.daemon.acquisition.shot_queue import Wanted
from ulfd.daemon.store.journal import Entry, JournalWriter, Key, read_entries
from ulfd.daemon.store.scan_record import JOURNAL, RAW, ScanRecord
from ulfd.errors import name_some
from ulfd.sensors.outside import distant_patterns
from ulfd.signal.jumps import disturbed
from ulfd.signal.navigator_watch import NavigatorWatch
from ulfd.signal.shots import Shot

# A channel that spoils the same shot this often is not doing so by chance.
_STRIKES = 3
_LOWER_THE_GAIN = "Lower the readout's gain, or let the pulses' transients die away before its record starts."


class Trouble(NamedTuple):
    """Why a shot must be fired again. `why` completes the sentence "it …"; `remedy` is told if it keeps failing."""

    why: str
    remedy: str | None = None


class OutOfStep(Exception):
    """A record is not the kind of shot that its label says, or the navigators are no longer like the first one.

    The usual cause is a missed trigger, after which the readout labels each record with the shot before.
    """


class Ingest:
    """Turns records into shots, and flags the channels that clipped or were disturbed in each. It stores nothing.

    `have` holds, for each kind of shot, the places in the plan of those that have been kept. `noise_meter` is for the
    noise shots among them.
    """

    def __init__(self, receiver: Receiver) -> None:
        self.receiver, self.noise_meter = receiver, NoiseMeter(receiver)
        self.have: dict[str, set[int]] = {"line": set(), "noise": set(), "navigator": set()}
        self._last: Entry | None = None
        self._noise_interference: list[np.ndarray] = []
        self._usual: np.ndarray | None = None
        self._watched = receiver.used.copy()

    def take(self, wanted: Wanted, samples: np.ndarray, is_last_try: bool) -> Entry | Trouble:
        """Take the `samples` (echoes × C, count) of one shot, and return its entry. Here every shot is kept.

        A subclass may instead return the `Trouble` that calls for firing it again. `is_last_try` says that the shot has
        no repeats left.
        """
        self._note(entry := self._inspected(wanted, samples))
        return entry

    def _inspected(self, wanted: Wanted, samples: np.ndarray) -> Entry:
        """Demodulate the record, and flag the channels that clipped or that had a disturbance of their own."""
        train, interference, clipped, settling = self.receiver(samples)
        usual = np.inf if wanted.kind == "noise" or self._usual is None else self._usual
        troubled = np.flatnonzero((clipped | disturbed(interference, usual, train[0])) & self._watched)
        flagged = {self.receiver.readout.channels[i]: "saturated" if clipped[i] else "unstable" for i in troubled}
        arrived = clock.now()
        # Shots are timed from each other, so that a step of the wall clock cannot reorder them.
        when = self._last.shot.time + max(self._last.arrived.until(arrived), 1e-6) if self._last else arrived.wall
        shot = Shot.of_train(wanted.kind, wanted.step, train, when, wanted.preparation)
        spectrum = None if wanted.kind == "line" else self.receiver.wide_spectrum(samples)
        return Entry(shot, wanted.index, interference, flagged, arrived, settling, spectrum)

    def _note(self, entry: Entry) -> None:
        self._last = entry
        self.have[entry.shot.kind].add(entry.index)
        if entry.shot.kind == "noise":
            self._noise_interference.append(entry.interference)
            self._usual = np.median(self._noise_interference, axis=0)


class ScanIngest(Ingest):
    """Writes a scan's sound shots to its journal, in `folder`. It begins by reading what is already there.

    `flagged` maps the channels that have been given up to the reason, "saturated" or "unstable". `watch` compares each
    shot with the first navigator, and while `minds_navigators` is set a mismatch raises `OutOfStep`. With `keep_raw`,
    the readout's samples go to a second journal.
    """

    def __init__(self, folder: Path, record: ScanRecord, receiver: Receiver, keep_raw: bool) -> None:
        super().__init__(receiver)
        self.flagged: dict[str, str] = {}
        self._strikes: Counter[tuple[Wanted, str]] = Counter()
        distant = np.zeros((len(receiver.used), 8), complex)
        distant[receiver.used] = distant_patterns(receiver.array)
        self.watch = NavigatorWatch(self._watched, distant)
        self.minds_navigators = True
        for entry in read_entries(folder, record):
            self._note(entry)
        self._journal = JournalWriter(folder / JOURNAL, record.sequence.echoes, record.turns)
        self._raw = JournalWriter(folder / RAW, record.sequence.echoes, record.turns) if keep_raw else None

    def take(self, wanted: Wanted, samples: np.ndarray, is_last_try: bool) -> Entry | Trouble:
        """Journal the shot and return its entry, or return what spoiled it.

        A channel that spoils the same shot again and again is flagged, and from then on it spoils no shot. That holds
        as long as enough channels remain for a calibration.
        """
        entry = self._inspected(wanted, samples)
        flagged = entry.flagged
        self._strikes.update((wanted, name) for name in flagged)
        # A channel that never settles costs that channel, not the scan.
        persistent = is_last_try or all(self._strikes[wanted, name] >= _STRIKES for name in flagged)
        affordable = len(flagged) + len(self.flagged) <= MOST_BAD_CHANNELS * self.receiver.used.sum()
        if flagged and not (persistent and affordable):
            if "saturated" in flagged.values():
                return Trouble(f"was clipped in {name_some(flagged, 3)}", _LOWER_THE_GAIN)
            return Trouble(f"had a flux jump in {name_some(flagged, 3)}")
        if self.watch.is_blank(entry.shot):
            return Trouble("was blank")
        if self.minds_navigators and not flagged and self.watch.is_out_of_step(entry.shot):
            raise OutOfStep
        fields, payload = entry.encode()
        if self._raw:
            self._raw.append(fields, samples.data.cast("B"))
        self._journal.append(fields, payload)
        self._note(entry)
        return entry

    def discard(self, keys: list[Key]) -> None:
        """Take these shots back, so that they count as missing again."""
        for journal in filter(None, (self._raw, self._journal)):
            journal.discard(keys)
        for kind, index in keys:
            self.have[kind].discard(index)

    def _note(self, entry: Entry) -> None:
        super()._note(entry)
        if entry.flagged:
            self.flagged = self.flagged | entry.flagged
            self._watched &= [name not in entry.flagged for name in self.receiver.readout.channels]
        self.watch.note(entry.key, entry.shot)

    def close(self) -> None:
        """Bring the journals safely to disk, and close them."""
        try:
            self._journal.close()
        finally:
            if self._raw:
                self._raw.close()
