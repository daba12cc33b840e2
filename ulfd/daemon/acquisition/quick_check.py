"""The quick check: a few shots that measure the noise, the room and the Larmor frequency. No shot is stored."""

from contextlib import closing
from dataclasses import dataclass, replace
from itertools import cycle, islice, product
from statistics import mode

import numpy as np

from ulfd.calibration.room_report import RoomReport
from ulfd.calibration.verdict import MOST_BAD_CHANNELS
from ulfd.daemon.acquisition.acquire import Acquisition
from ulfd.daemon.acquisition.hardware import Hardware
from ulfd.daemon.acquisition.ingest import Ingest
from ulfd.daemon.acquisition.larmor import offset_advice, without_alias
from ulfd.daemon.acquisition.room_survey import RoomSurvey, readout_facts
from ulfd.daemon.acquisition.shot_queue import Wanted
from ulfd.daemon.config import Config
from ulfd.daemon.store.journal import Entry
from ulfd.errors import UlfdError, name_some
from ulfd.remote.messages import Json
from ulfd.signal.drift import frequency_track
from ulfd.signal.sequence import PROTON_HZ_PER_TESLA

_NOISE_SHOTS, _NAVIGATORS, _LINES = 16, 4, 8
_NO_SIGNAL = "No Larmor signal shows. Put the phantom or a head in the helmet, and check the polarising coil and B0."


@dataclass(frozen=True)
class Checked:
    """What a quick check has measured.

    `larmor_hz` is the Larmor frequency and `offset_hz` how far that is above the nominal one; both are None without a
    signal. `frequency_advice` says what to do if that is far. `noise` is the `noise` message.
    """

    larmor_hz: float | None
    offset_hz: float | None
    frequency_advice: str | None
    noise: tuple[Json, bytes]
    room: RoomReport | None

    def document(self) -> Json:
        """The fields of the check's result, as docs/subscribing.md has them."""
        return {
            "larmor_hz": self.larmor_hz,
            "offset_hz": self.offset_hz,
            "b0_t": self.larmor_hz and self.larmor_hz / PROTON_HZ_PER_TESLA,
            "noise_level": float(np.median(self.noise[0]["levels"])),
            "room": self.room and self.room.document(),
            "channel_faults": self.noise[0]["channel_faults"],
            "problems": self._problems(),
        }

    def _problems(self) -> list[str]:
        problems = list(filter(None, [self.frequency_advice if self.larmor_hz else _NO_SIGNAL]))
        if faults := self.noise[0]["channel_faults"]:
            is_too_many = len(faults) > MOST_BAD_CHANNELS * len(self.noise[0]["channels"])
            outlook = "That is too many to calibrate" if is_too_many else "Scans will leave them out"
            named = name_some(f"{fault['channel']} ({fault['reason']})" for fault in faults)
            problems.append(f"Faulty channels: {named}. {outlook}; retune or heat those SQUIDs.")
        if self.room and self.room.is_ruinous:
            problems.append(self.room.complaint)
        return problems


class QuickCheck(Acquisition):
    """The acquisition of a quick check, which is a few noise shots, navigators and lines.

    The lines are from the corners of k-space. They hold next to no signal, and show the noise with the gradients on.

    It is there to report faults at once. So unlike a scan it keeps disturbed shots, and it does not wait for a lost
    link.
    """

    def __init__(self, config: Config, hardware: Hardware) -> None:
        super().__init__(config, hardware, config.sequence, _NOISE_SHOTS)
        self._entries: list[Entry] = []

    def _connect(self) -> Ingest:
        if not (self._hardware.connect() and self._hardware.receiver):
            raise UlfdError(f"the hardware is not connected: {self._hardware.problem}")
        return Ingest(self._hardware.receiver)

    def _missing_shots(self, ingest: Ingest) -> list[Wanted]:
        corners = cycle(product(*((0, side - 1) for side in self._config.sequence.matrix[1:])))
        lines = [Wanted("line", i, (y, z)) for i, (y, z) in enumerate(islice(corners, _LINES))]
        return [*(Wanted("navigator", i) for i in range(_NAVIGATORS)), *lines]

    def _after_shot(self, entry: Entry) -> None:
        self._entries.append(entry)

    def _after_loss(self, error: Exception) -> None:
        raise UlfdError(f"the link was lost: {self._hardware.problem}") from None

    def run(self, identity: str) -> Checked:
        """Take the shots, and return what they show. `identity` is the source that its `noise` message names."""
        with closing(self):
            ingest = self.take_shots()
        receiver, sequence = ingest.receiver, self._config.sequence
        quiet, navigators = ([e for e in self._entries if e.shot.kind == kind] for kind in ("noise", "navigator"))
        # Most navigators must show a fault, as a single jump is no fault of the channel.
        flags = {name: [e.flagged[name] for e in navigators if name in e.flagged] for name in receiver.readout.channels}
        flagged = {name: mode(reasons) for name, reasons in flags.items() if len(reasons) > _NAVIGATORS / 2}
        noise = ingest.noise_meter.message(identity, flagged)
        sound = receiver.used & [name not in flagged for name in receiver.readout.channels]
        shots, channels = [entry.shot for entry in self._entries], receiver.readout.channels
        facts = readout_facts(receiver.description, self._entries)
        # The frequency is measured as a scan's is, which is without the reference sensors.
        plain = RoomSurvey(shots, channels, sound, sequence, replace(facts, references=()))
        room = RoomSurvey(shots, channels, sound, sequence, facts) if facts.references else plain
        signals, noises = ([entry.shot.line[plain.sound] for entry in entries] for entries in (navigators, quiet))
        track = (
            frequency_track(signals, range(_NAVIGATORS), noises, sequence.dwell, plain.whiten)
            if plain.sound.any()
            else None
        )
        report = room.report(receiver.array)
        if (track := without_alias(track, self._entries, sequence)) is None:
            return Checked(None, None, None, noise, report)
        offset = float(np.mean(track.offsets))
        advice = offset_advice(offset, offset, sequence, receiver.readout.sample_type == "complex64")
        return Checked(sequence.larmor + offset, offset, advice, noise, report)
