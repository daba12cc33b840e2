"""The heavy steps, which run in the worker process. They use only stored files, and what the scan's record pins."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ulfd.calibration.result import Calibration
from ulfd.daemon.store.scan_record import ARCHIVE, IMAGE, PREVIEW
from ulfd.daemon.worker import messages as task
from ulfd.daemon.worker.locating_tasks import LocatingTasks
from ulfd.daemon.worker.shot_tasks import jumped_lines, last_pose
from ulfd.errors import UlfdError
from ulfd.formats.mrd.read import read_scan
from ulfd.formats.results.calibration_file import timestamp
from ulfd.formats.results.image_file import write_image
from ulfd.formats.results.provenance import Provenance, coverage_fields
from ulfd.reconstruction.checked import checked_image, work_ahead
from ulfd.reconstruction.coverage import Coverage, coverage_of
from ulfd.reconstruction.fourier_images import uncalibrated_image
from ulfd.reconstruction.images import Images
from ulfd.reconstruction.reconstruct import Reconstruction
from ulfd.reconstruction.stages import Stages
from ulfd.reconstruction.tracked import Choices
from ulfd.volumes import Volume

_NO_MAPS = "For its other preparations' images and a T1 map, calibrate, and then run `ulfd reprocess {}`."


class Tasks(LocatingTasks):
    """Does every task of `messages` for one scan. Those that make an image are here, and the others are inherited."""

    @property
    def _has_protocol(self) -> bool:
        return self._record.protocol is not None

    def _new_stages(self, calibration: Calibration) -> Stages:
        # The check uses today's wires, which an older calibration may lack.
        return Stages(calibration, replace(calibration, array=self._array))

    def work_ahead(self, asked: task.WorkAhead) -> task.Contradictions:
        """Follow the head, and start on those stages of the image that have all their shots."""
        indices, tracked = [e.index for e in self._entries if e.shot.kind == "line"], self._navigator_poses()
        jumped = tuple(indices[place] for place in sorted(jumped_lines(tracked)))
        if self._calibration and not (0 < len(jumped) <= asked.repeatable or self._memory.head_start.is_busy):
            # Whatever fails here will be done again at the end, and reported then.
            with suppress(UlfdError, OSError):
                self._start_stages(self._calibration, indices, asked.drift_tolerance)
        return task.Contradictions(lines=(), jumped=jumped, pose=last_pose(tracked))

    def _start_stages(self, calibration: Calibration, indices: list[int], tolerance: float | None) -> None:
        head_start, stages = self._memory.head_start, self._new_stages(calibration)
        choices = Choices(self._record.shown_at)
        to_come, so_far = np.delete(self._record.steps(), indices, axis=0), self._wanted(self._scan_so_far())
        if not (ends := stages.ends(so_far, choices, to_come)):
            return
        kinds = np.array([entry.shot.kind for entry in self._entries])
        count = np.argmax((np.cumsum(kinds == "line") == ends[-1]) & (kinds == "navigator")) + 1
        if head_start.has_begun_on(entries := self._entries[:count]):
            return
        # Through a file, the shots become the very scan that the archive will begin with.
        with TemporaryDirectory() as folder:
            self._write(path := Path(folder) / ARCHIVE, self._corrected[0])
            scan = self._wanted(read_scan(path, shot_by_shot=True))
        work = partial(work_ahead, scan=scan, choices=choices, tolerance=tolerance, to_come=to_come)
        head_start.begin(entries, self._corrected[0][:count], stages, work)

    def make_preview(self, _: task.MakePreview) -> None:
        """Write an image of the lines so far to the preview file, with a warning that it has not been checked."""
        scan = self._wanted(self._scan_so_far())
        if self._calibration:
            volume = Reconstruction(
                scan, self._calibration, asks_lines=False, has_protocol=self._has_protocol
            ).preview()
        else:
            volume = uncalibrated_image([scan])
        mark = f"This is a preview, from {len(scan.steps)} of {self._record.planned} lines, and has not been checked."
        summary = task.ImageSummary(verification=None, warnings=(mark,))
        coverage = replace(coverage_of(scan), lines=len(scan.steps), planned=self._record.planned)
        write_image(
            self._folder / PREVIEW, volume.data, self._description(volume, summary, coverage) | {"preview": True}
        )

    def make_image(self, asked: task.MakeImage) -> task.ImageSummary:
        """Reconstruct the archived scan under the calibration that its record pins, and store the image with its maps.

        Without a calibration the image is a plain Fourier transform, with no position in the array frame.
        """
        scan, calibration = self._wanted(read_scan(self._folder / ARCHIVE, shot_by_shot=True)), self._calibration
        if calibration is None:
            volume, summary = uncalibrated_image([scan]), task.ImageSummary(verification=None, warnings=scan.warnings)
            description = self._description(volume, summary, coverage_of(scan))
            description["period"] = scan.period
            if scan.sets is not None:
                description["preparation"] = scan.main_preparation
                description["notes"].append(_NO_MAPS.format(self._record.id))
            write_image(self._folder / IMAGE, volume.data, description)
            return summary
        stages = self._memory.head_start.hand_over() or self._new_stages(calibration)
        shown_at, cause = self._record.shown_at, next(iter(self._record.warnings), None)
        checked = checked_image(
            scan, calibration, asked.drift_tolerance, stages, cause, shown_at=shown_at, has_protocol=self._has_protocol
        )
        result = checked.result
        summary = task.ImageSummary(
            verification=checked.check.document() if checked.check else None,
            warnings=tuple(dict.fromkeys((*scan.warnings, *checked.doubts))),
            room=result.room.document() if result.room else None,
        )
        image, maps = result.images.denoised() if self._record.denoise else (result.image, result.maps)
        description = self._description(image, summary, result.coverage, None if scan.sets is None else result.images)
        description |= {"moved_m": result.track.largest, "period": scan.period}
        description["notes"] += result.notes
        description["calibration_error_m"] = calibration.predicted_error
        # Clients that know nothing of warnings mark an image only for this.
        description["calibration_stale"] |= bool(checked.doubts) or checked.has_drifted
        voxels = {name: volume.data for name, volume in maps.items()}
        write_image(self._folder / IMAGE, image.data, description, voxels, result.track)
        self._memory.last_head.offer(self._record.id, result, calibration)
        return summary

    def _description(
        self, volume: Volume, summary: task.ImageSummary, coverage: Coverage, images: Images | None = None
    ) -> dict[str, Any]:
        contrast = Provenance(None, False, [], denoised=self._record.denoise).with_contrast(self._record.stated, images)
        return summary.model_dump() | {
            **contrast.contrast_fields(),
            "reprocesses": self._record.reprocesses,
            **coverage_fields(coverage),
            "window": "hann",
            "notes": list(self._record.notes),
            "scan_id": self._record.id,
            "label": self._record.label,
            "protocol": self._record.protocol,
            "subject": self._record.subject,
            "session": self._record.session,
            "created": timestamp(),
            "shape": volume.data.shape,
            "affine": volume.affine.tolist(),
            "frame": "array" if self._pins.calibration else "voxel",
            "landmarks_m": self._array.landmarks(),
            "calibration_id": self._pins.calibration,
            "calibration_stale": self._pins.stale,
        }
