"""The worker's tasks that fit a calibration, and store it with its report."""

from dataclasses import replace

from ulfd.calibration.calibrate import without_fit
from ulfd.compat.for_older_clients import save_for_older_clients
from ulfd.daemon.store.calibration_files import REPORT
from ulfd.daemon.store.layout import calibration_id_of
from ulfd.daemon.store.scan_record import ARCHIVE, Frequency
from ulfd.daemon.worker import messages as task
from ulfd.daemon.worker.shot_tasks import ShotTasks
from ulfd.formats.mrd.read import read_repeats
from ulfd.formats.results.calibration_file import FILE_NAME, parse_calibration, save_calibration, stamped
from ulfd.formats.results.mapping_json import mapping_document


class CalibrationTasks(ShotTasks):
    """Adds the tasks that fit a calibration."""

    def fit_provisionally(self, asked: task.FitProvisionally) -> task.ProvisionalFit:
        """Calibrate on the lines so far, and give the predicted error, by which the scan decides whether to go on."""
        scan = self._wanted(self._scan_so_far())
        calibration = self._memory.last_fit.provisional(self._record.id, scan, self._array, asked.options)
        solution = calibration.solution if calibration.accepted else None
        return task.ProvisionalFit(
            lines=calibration.shots,
            predicted_error_m=solution.predicted_error if solution else None,
            provisional_mapping=mapping_document(solution.mapping) if solution else None,
            reasons=calibration.reasons,
        )

    def calibrate(self, asked: task.Calibrate) -> None:
        """Fit and store the scan's calibration. A scan that was found to be spoiled is rejected without a fit."""
        identity = calibration_id_of(self._record.id)
        scan = self._wanted(read_repeats(self._folder / ARCHIVE))
        if self._record.warnings and scan.warnings:
            calibration = without_fit(scan, self._array, asked.options)
        else:
            calibration = self._memory.last_fit.final(self._record.id, scan, self._array, asked.options)
        calibration = replace(calibration, notes=(*calibration.notes, *self._record.notes))
        calibration = replace(calibration, eddy_offset=(self._record.frequency or Frequency()).eddy_offset)
        calibration = stamped(calibration, self._record.id, self._load(asked.previous), identity)
        folder = self._store.calibration_folder(identity)
        save_for_older_clients(calibration, folder)
        save_calibration(calibration, folder)

    def report(self, _: task.Report) -> None:
        """Write report.html beside the scan's calibration."""
        from ulfd.formats.report.calibration_page import write_report

        folder = self._store.calibration_folder(calibration_id_of(self._record.id))
        # After a new fit, the stored checksum is still that of the file which it replaces.
        write_report(parse_calibration((folder / FILE_NAME).read_bytes(), folder), folder / REPORT)
