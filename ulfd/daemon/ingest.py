"""What happens to each record on arrival: demodulate, inspect, journal."""

import time
from collections import Counter
from pathlib import Path

import numpy as np

from ulfd.calibration.verdict import MOST_BAD_CHANNELS
from ulfd.daemon.config import SequenceSettings
from ulfd.daemon.journal import JournalWriter
from ulfd.daemon.scan_record import JOURNAL, RAW, Entry, ScanRecord, read_entries
from ulfd.daemon.shot_queue import Wanted
from ulfd.errors import name_some
from ulfd.imaging.demodulation import Demodulator, Timing, disturbed
from ulfd.imaging.shots import Shot
from ulfd.sensors.array import SensorArray
from ulfd_drivers.link import DeviceError
from ulfd_drivers.protocol import MAX_PAYLOAD_BYTES, SAMPLE_TYPES, Configure, ReadoutInfo

_MOST_SAMPLES = 2**16
# A channel that spoils the same shot this often is not doing so by chance.
_STRIKES = 3


class Receiver:
    """How one readout's records become lines under one sequence."""

    def __init__(self, readout: ReadoutInfo, sequence: SequenceSettings, mains: float, array: SensorArray) -> None:
        self.readout, self._sequence = readout, sequence
        self.used = np.zeros(len(readout.channels), bool)
        self.used[array.match(readout.channels, "the readout")[0]] = True
        read = sequence.matrix[0]
        self._first_time, self.samples, self._demodulator = -(read // 2) * sequence.dwell, read, None
        if readout.sample_type != "complex64":
            timing = Timing(sequence.larmor, sequence.dwell, read, readout.sample_rate or 0)
            self._first_time, self.samples = timing.first_sample_time, timing.sample_count
            if timing.sample_rate < timing.lowest_sample_rate:
                raise DeviceError(
                    f"the readout must state a sample rate of at least {timing.lowest_sample_rate:.0f} Hz"
                )
            if self.samples > _MOST_SAMPLES or self.record_bytes > MAX_PAYLOAD_BYTES:
                raise DeviceError(
                    f"a shot of {self.samples} samples a channel is over the limit. Lower the sample rate"
                )
            self._demodulator = Demodulator(timing, mains, readout.scale)

    @property
    def description(self) -> dict[str, object]:
        """Everything about the readout that must stay the same within a scan."""
        return self.readout.model_dump(mode="json", exclude={"boot", "type"})

    @property
    def record_bytes(self) -> int:
        return len(self.used) * self.samples * np.dtype(SAMPLE_TYPES[self.readout.sample_type]).itemsize

    def configure_message(self, identity: int) -> Configure:
        sequence = self._sequence
        return Configure(
            id=identity,
            matrix=sequence.matrix,
            voxel_size=sequence.voxel_size,
            larmor=sequence.larmor,
            dwell=sequence.dwell,
            echo_time=sequence.echo_time,
            first_sample_time=self._first_time,
            samples=self.samples,
            echo=sequence.echo,
            encoding_time=sequence.encoding_time,
        )

    def __call__(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The line, the interference, and which channels clipped."""
        limit = self.readout.full_scale or (np.iinfo(samples.dtype).max if samples.dtype.kind == "i" else None)
        parts = samples.view(np.float32) if self._demodulator is None else samples
        clipped = (parts.max(axis=1) >= limit) | (parts.min(axis=1) <= -limit) if limit else np.zeros_like(self.used)
        with np.errstate(all="ignore"):
            if self._demodulator is not None:
                return *self._demodulator(samples), clipped
            line = samples * np.float32(self.readout.scale)
            return line, np.where(np.isfinite(line).all(axis=1), 0, np.nan).astype(np.float32), clipped


class Ingest:
    """One scan's journal, and what is already in it."""

    def __init__(self, folder: Path, record: ScanRecord, receiver: Receiver, keep_raw: bool) -> None:
        self.receiver = receiver
        self.have: dict[str, set[int]] = {"line": set(), "noise": set(), "navigator": set()}
        self.flagged: dict[str, str] = {}
        self._noise_interference: list[np.ndarray] = []
        self._usual: np.ndarray | None = None
        self._strikes: Counter[tuple[Wanted, int]] = Counter()
        self._watched = receiver.used.copy()
        for entry in read_entries(folder, record):
            self._note(entry)
        self._journal = JournalWriter(folder / JOURNAL)
        self._raw = JournalWriter(folder / RAW) if keep_raw else None

    def take(self, wanted: Wanted, samples: np.ndarray, is_last_try: bool) -> str | None:
        """Journal the shot, or say what spoiled it."""
        line, interference, clipped = self.receiver(samples)
        names = self.receiver.readout.channels
        usual = np.inf if wanted.kind == "noise" or self._usual is None else self._usual
        troubled = np.flatnonzero((clipped | disturbed(interference, usual, line)) & self._watched)
        affordable = len(troubled) + len(self.flagged) <= MOST_BAD_CHANNELS * self.receiver.used.sum()
        self._strikes.update((wanted, int(channel)) for channel in troubled)
        persistent = is_last_try or all(self._strikes[wanted, int(channel)] >= _STRIKES for channel in troubled)
        if len(troubled) and not (persistent and affordable):
            trouble = "was clipped" if clipped[troubled].any() else "had a flux jump or interference"
            return f"{trouble} in {name_some((names[i] for i in troubled), 3)}"
        # A channel that never settles costs that channel, not the scan.
        flagged = {names[i]: "saturated" if clipped[i] else "unstable" for i in troubled}
        entry = Entry(Shot(wanted.kind, wanted.step, line, time.time()), wanted.index, interference, flagged)
        fields, payload = entry.encode()
        if self._raw:
            self._raw.append(fields, samples.data.cast("B"))
        self._journal.append(fields, payload)
        self._note(entry)
        return None

    def _note(self, entry: Entry) -> None:
        self.have[entry.shot.kind].add(entry.index)
        if entry.flagged:
            self.flagged = self.flagged | entry.flagged
            self._watched &= [name not in entry.flagged for name in self.receiver.readout.channels]
        if entry.shot.kind == "noise":
            self._noise_interference.append(entry.interference)
            self._usual = np.median(self._noise_interference, axis=0)

    def close(self) -> None:
        try:
            self._journal.close()
        finally:
            if self._raw:
                self._raw.close()
