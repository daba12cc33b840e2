"""The worker's tasks that find where an imaged head lies now."""

from contextlib import suppress
from dataclasses import replace

from ulfd.daemon.store.scan_record import ARCHIVE, ScanRecord
from ulfd.daemon.worker import messages as task
from ulfd.daemon.worker.calibration_tasks import CalibrationTasks
from ulfd.errors import HeadNotFound
from ulfd.formats.mrd.read import read_scan
from ulfd.formats.mrd.short import read_short_scan
from ulfd.formats.results.pose_file import LocatedPose
from ulfd.reconstruction.locate.body import ImagedHead
from ulfd.reconstruction.reconstruct import Reconstruction


class LocatingTasks(CalibrationTasks):
    """Adds the tasks that locate a head."""

    def _imaged(self, record: ScanRecord) -> ImagedHead:
        if not self._memory.last_head.get(record.id):
            own = LocatingTasks(self._store.root, record, self._memory)
            assert own._calibration
            scan = own._wanted(read_scan(own._folder / ARCHIVE, shot_by_shot=True))
            result = Reconstruction(scan, own._calibration, shown_at=record.shown_at)
            self._memory.last_head.offer(record.id, result, own._calibration)
        if not (head := self._memory.last_head.get(record.id)):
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
            calibration = self._calibration if is_recalibrated else None
            found = self._memory.last_pose.locate(record.id, head, self._wanted(scan), calibration)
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
