"""The worker's tasks that find where an imaged head lies now."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ulfd.calibration.result import Calibration
from ulfd.daemon.store.scan_record import ARCHIVE, ScanRecord
from ulfd.daemon.worker import messages as task
from ulfd.daemon.worker.calibration_tasks import CalibrationTasks, LastFit
from ulfd.errors import HeadNotFound, InputError
from ulfd.formats.mrd.read import read_scan
from ulfd.formats.mrd.short import read_short_scan
from ulfd.formats.results.pose_file import LocatedPose
from ulfd.reconstruction.locate.body import ImagedHead
from ulfd.reconstruction.locate.locate import locate
from ulfd.reconstruction.reconstruct import Reconstruction


class LastHead:
    """Remembers the head that was imaged or located last, since making its image again takes half a minute."""

    def __init__(self) -> None:
        self._kept: dict[str, ImagedHead] = {}

    def offer(self, scan_id: str, result: Reconstruction, calibration: Calibration) -> None:
        """Remember the head in this scan's reconstruction, if it shows one."""
        self._kept = {}
        # The image has been stored by now, and nothing that goes wrong here may cost it.
        with suppress(InputError, ValueError):
            self._kept = {scan_id: ImagedHead.of(result, calibration)}

    def get(self, scan_id: str) -> ImagedHead | None:
        """The head of this scan, if that is the one which is remembered."""
        return self._kept.get(scan_id)


class LocatingTasks(CalibrationTasks):
    """Adds the tasks that locate a head. `last_head` is kept from one task to the next."""

    def __init__(self, root: Path, record: ScanRecord, last_fit: LastFit, last_head: LastHead) -> None:
        super().__init__(root, record, last_fit)
        self._last_head = last_head

    def _imaged(self, record: ScanRecord) -> ImagedHead:
        if not self._last_head.get(record.id):
            own = LocatingTasks(self._store.root, record, self._last_fit, self._last_head)
            assert own._calibration
            scan = own._wanted(read_scan(own._folder / ARCHIVE, shot_by_shot=True))
            result = Reconstruction(scan, own._calibration, shown_at=record.shown_at)
            self._last_head.offer(record.id, result, own._calibration)
        if not (head := self._last_head.get(record.id)):
            raise HeadNotFound("unclear", f"{record.id} shows no head. Choose the scan that imaged the subject.")
        return head

    def recall_head(self, asked: task.RecallHead) -> None:
        """Make the head's image again, unless it is still remembered. If it shows none, `locate` will say so."""
        with suppress(HeadNotFound):
            self._imaged(asked.head)

    def locate(self, asked: task.Locate) -> task.Whereabouts:
        """Fit the head's pose. A calibration that came into force after the head's scan is used for the new shots."""
        record, imaged_by = self._record, asked.head
        scan = self._scan_so_far() if record.state == "acquiring" else read_short_scan(self._folder / ARCHIVE)
        is_recalibrated = self._pins.calibration not in (None, imaged_by.calibration_id)
        try:
            head = self._imaged(imaged_by)
            found = locate(head, self._wanted(scan), self._calibration if is_recalibrated else None)
        except HeadNotFound as refusal:
            return task.Whereabouts(suspect=refusal.suspect, message=str(refusal))
        if scan.warnings:
            return task.Whereabouts(suspect="unclear", message=" ".join([*scan.warnings, "Locate the head again."]))
        pose = replace(
            LocatedPose.of(found, scan, head, imaged_by.shown_at),
            head=imaged_by.id,
            calibration_id=self._pins.calibration or imaged_by.calibration_id,
            scan=record.id,
            subject=record.subject,
            session=record.session,
        )
        return task.Whereabouts(pose=pose.document(), message=found.sentence)
