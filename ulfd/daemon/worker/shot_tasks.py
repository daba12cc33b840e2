"""The worker's tasks on a scan's journal: inspecting its shots, and archiving them."""

from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np

from ulfd.calibration.result import Calibration
from ulfd.calibration.screening import Screening
from ulfd.calibration.verdict import NO_SIGNAL
from ulfd.daemon.acquisition import replay
from ulfd.daemon.acquisition.larmor import corrected_for_drift
from ulfd.daemon.acquisition.room_survey import readout_facts
from ulfd.daemon.store.journal import Entry, read_entries, sound_entries
from ulfd.daemon.store.layout import StoreFolder
from ulfd.daemon.store.scan_record import ARCHIVE, RAW, Frequency, ScanRecord, contradiction_warning
from ulfd.daemon.worker import messages as task
from ulfd.daemon.worker.memory import Memory
from ulfd.errors import UlfdError
from ulfd.fit.problem import NoSolution, Problem
from ulfd.formats.mrd.read import read_scan
from ulfd.formats.mrd.write import write_shots
from ulfd.model.poses import SCALES, as_matrices, furthest_movement
from ulfd.reconstruction.motion.navigators import NavigatorPoses, quick_poses
from ulfd.sensors.array import SensorArray, channel_key
from ulfd.signal.contradiction import contradicted_shots
from ulfd.signal.scan import ReadoutFacts, Scan
from ulfd.signal.shots import Shot, assemble


class ShotTasks:
    """Does the tasks on the journal of one scan in the store at `root`. Each method is named after its task."""

    def __init__(self, root: Path, record: ScanRecord, memory: Memory | None = None) -> None:
        assert record.pins
        self._memory = memory or Memory()
        self._store, self._record, self._pins = StoreFolder(root), record, record.pins
        self._folder = self._store.folder(record)

    @cached_property
    def _array(self) -> SensorArray:
        return self._store.read_array(self._pins.array)

    @cached_property
    def _journalled(self) -> list[Entry]:
        return read_entries(self._folder, self._record)

    @cached_property
    def _entries(self) -> list[Entry]:
        return sound_entries(self._journalled)

    @cached_property
    def _flagged(self) -> dict[str, str]:
        return {name: reason for entry in self._entries for name, reason in entry.flagged.items()}

    @cached_property
    def _corrected(self) -> tuple[list[Shot], Frequency]:
        wanted = set(map(channel_key, self._array.without(self._flagged).names))
        used = np.array([channel_key(name) in wanted for name in self._record.channels])
        calibration = None
        # The archive waits for this, so a calibration that cannot be read must not stop it.
        with suppress(UlfdError):
            calibration = None if self._record.kind == "calibration" else self._calibration
        shots, frequency = corrected_for_drift(self._entries, self._record, used, calibration)
        hertz_a_voxel = 1 / (self._record.sequence.dwell * self._record.sequence.matrix[0])
        return self._memory.head_start.as_before(self._entries, shots, hertz_a_voxel), frequency

    def _scan_so_far(self) -> Scan:
        sequence = self._record.sequence
        layout = (sequence.matrix, sequence.voxel_size, self._record.stated)
        return assemble(self._corrected[0], self._record.channels, *layout, self._flagged, self._readout)

    @cached_property
    def _readout(self) -> ReadoutFacts:
        return readout_facts(self._record.readout or {}, self._entries)

    def _screened(self) -> Problem | None:
        """Shot by shot. It is None without a signal, or with too few working channels."""
        try:
            return Screening(self._scan_so_far(), self._array, "the readout").shot_by_shot()
        except NoSolution:
            return None

    def _wanted(self, scan: Scan) -> Scan:
        """Without the channels that the scan was told to ignore, of which an older calibration knows nothing."""
        return scan.take_channels(self._array.match(scan.channels, "the readout")[0])

    @cached_property
    def _calibration(self) -> Calibration | None:
        return self._load(self._pins.calibration)

    def _load(self, identity: str | None) -> Calibration | None:
        return self._store.read_calibration(identity) if identity else None

    def check_signal(self, _: task.CheckSignal) -> bool:
        """Whether the lines so far show a signal, on enough working channels for a fit."""
        return self._screened() is not None

    def check_emptiness(self, _: task.CheckEmptiness) -> bool:
        """Whether the helmet seems to be empty. Sick channels or a Larmor frequency outside the band are not that."""
        if self._corrected[1].measured_hz:
            return False
        try:
            Screening(self._scan_so_far(), self._array, "the readout").shot_by_shot()
        except NoSolution as refusal:
            return str(refusal) == NO_SIGNAL
        return False

    def inspect(self, _: task.Inspect) -> task.Contradictions:
        """Find the lines that their neighbours in k-space contradict, and those during which the head jumped."""
        indices = [entry.index for entry in self._entries if entry.shot.kind == "line"]
        if not indices or not (problem := self._screened()):
            return task.Contradictions(lines=())
        shots = problem.noise.whitener(problem.scan.lines)
        shots /= np.sqrt(problem.noise.line_variances(problem.scan)).astype(np.float32)[:, None, None]
        tracked = self._navigator_poses()
        places = tracked.track(len(indices)) * SCALES if tracked else None
        jumped = jumped_lines(tracked)
        found: set[int] = set()
        # Only lines of one preparation predict each other.
        for own in map(problem.scan.lines_of, problem.scan.preparation_numbers):
            lay = None if places is None else places[own]
            found |= set(own[contradicted_shots(shots[own], problem.scan.steps[own], lay)].tolist()) - jumped
        return task.Contradictions(
            lines=tuple(indices[i] for i in sorted(found)),
            jumped=tuple(indices[i] for i in sorted(jumped)),
            pose=last_pose(tracked),
        )

    def _navigator_poses(self) -> NavigatorPoses | None:
        """The archive waits for this, so a calibration or an image that is of no use must not stop it."""
        with suppress(UlfdError, ValueError):
            if self._record.kind == "subject" and self._calibration:
                return quick_poses(self._wanted(self._scan_so_far()), self._calibration)
        return None

    def find_pose(self, _: task.FindPose) -> task.HeadPose:
        """The head's pose at the last navigator. It can be found only for a subject, under a calibration."""
        return last_pose(self._navigator_poses())

    def archive(self, asked: task.Archive) -> task.ArchiveSummary:
        """Write the journal as an ISMRMRD file, with its lines corrected for the drift of the Larmor frequency.

        Lines that were not inspected during the acquisition are inspected now. If the journal has lost shots, the
        archive says so in a warning.
        """
        record = self._record
        missing, damage = self._assess_journal(asked)
        (shots, frequency), counts = self._corrected, replay.count_shots(self._journalled)
        # A crash may have come just after the archive was written, while the journal was still whole.
        if damage and (lines := self._archived_lines()) >= counts["line"] + missing.get("line", 0) and lines:
            return task.ArchiveSummary(frequency=frequency, warnings=record.warnings, shots={"line": lines})
        warnings = tuple(dict.fromkeys(filter(None, (*record.warnings, damage))))
        if not (record.inspected or record.ending) and (doubt := self._last_inspection()):
            warnings = tuple(dict.fromkeys((*warnings, doubt)))
        if shots:
            self._write(self._folder / ARCHIVE, shots, (*warnings, *filter(None, [frequency.warning])))
        loss = damage if "line" in missing else None
        return task.ArchiveSummary(frequency=frequency, warnings=warnings, shots=counts, loss=loss)

    def _write(self, path: Path, shots: list[Shot], doubts: tuple[str, ...] = ()) -> None:
        record, sequence = self._record, self._record.sequence
        layout = (sequence.matrix, sequence.voxel_size, record.stated)
        timing = (sequence.echo_time, sequence.echo_delays, record.start.wall)
        more = (self._readout, record.acceleration)
        write_shots(path, shots, record.channels, *layout, self._flagged, doubts, *timing, *more)

    def _assess_journal(self, asked: task.Archive) -> tuple[dict[str, int], str | None]:
        """Get back from raw.bin what the journal has lost. Return the shots that are still missing, and a warning."""
        record = self._record
        is_in_doubt = (
            asked.is_damaged or replay.missing_shots(record, self._journalled) or record.ending == "incomplete"
        )
        if is_replayed := is_in_doubt and (self._folder / RAW).exists():
            self._journalled = replay.with_raw_shots(self._journalled, self._folder, record, self._array, asked.mains)
        if missing := replay.missing_shots(record, self._journalled):
            return missing, replay.loss_warning(missing)
        return {}, replay.doubt_of_damaged_journal(record) if asked.is_damaged and not is_replayed else None

    def _archived_lines(self) -> int:
        with suppress(UlfdError):
            return len(read_scan(self._folder / ARCHIVE, shot_by_shot=True).steps)
        return 0

    def _last_inspection(self) -> str | None:
        """A warning. Whatever keeps the shots from being inspected must not keep them from being archived."""
        try:
            lines = self.inspect(task.Inspect()).lines
        except UlfdError as error:
            return f"The shots could not be held against each other: {' '.join(str(error).split())}"
        return contradiction_warning(len(lines)) if lines else None


def jumped_lines(tracked: NavigatorPoses | None) -> set[int]:
    """The lines during which the head jumped, by their places in the order of time."""
    return {int(line) for among, _, _ in (tracked.jumps() if tracked else ()) for line in among}


def last_pose(tracked: NavigatorPoses | None) -> task.HeadPose:
    """The pose at the last navigator, as the `pose` message gives it."""
    if tracked is None:
        return task.HeadPose()
    pose = tracked.poses[-1]
    return task.HeadPose(
        lines=int(tracked.places[-1]),
        transform=as_matrices(pose[None], tracked.polarising.pivot)[0].tolist(),
        shift_m=float(np.linalg.norm(pose[:3])),
        turn_deg=float(np.degrees(np.linalg.norm(pose[3:]))),
        moved_m=furthest_movement(pose),
    )
