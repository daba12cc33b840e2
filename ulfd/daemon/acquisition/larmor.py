"""Correcting a scan's lines for an offset of the Larmor frequency, and advising the operator of a large one.

An offset moves the image along the read direction, by one voxel for each 1 / (read samples × dwell).

The walls' eddy field offsets the frequency too, but alike in every shot. That part stays in the lines, as it does in a
file from any other source, and the calibration holds it. A subject's lines must then keep just as much of it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ulfd.calibration.result import Calibration
from ulfd.calibration.transfer import holds_eddy_field
from ulfd.daemon.acquisition.room_survey import RoomSurvey
from ulfd.daemon.config import SequenceSettings
from ulfd.daemon.store.journal import Entry
from ulfd.daemon.store.scan_record import Frequency, ScanRecord
from ulfd.signal.drift import FrequencyTrack, frequency_track, undo_offset
from ulfd.signal.out_of_band import offset_outside_band
from ulfd.signal.scan import ReadoutFacts
from ulfd.signal.sequence import PROTON_HZ_PER_TESLA
from ulfd.signal.shots import Shot

# As shares of the band: an offset that is worth mending, and one that may push the object's rim out of the band.
_FAR, _TOO_FAR = 0.04, 0.08
# From this share on, the frequency beyond the band's other edge is nearly as likely as the one that lines show.
_AMBIGUOUS = 0.25
# The number of navigators in which a frequency outside the band is looked for.
_LATEST = 4


def corrected_for_drift(
    entries: Sequence[Entry], record: ScanRecord, used: np.ndarray, calibration: Calibration | None = None
) -> tuple[list[Shot], Frequency]:
    """Bring every line to the nominal Larmor frequency. Return all the shots, and what was found of the frequency.

    The offset at each line's time comes from the navigators, on the channels that the mask `used` (C,) selects. If they
    show no signal, the frequency that an earlier scan measured is assumed, or else the nominal one. For a
    subject, give the `calibration` that the image will be made with.
    """
    sequence, shots = record.sequence, [entry.shot for entry in entries]
    navigators = [shot for shot in shots if shot.kind == "navigator"]
    room = RoomSurvey(shots, record.channels, used, sequence, ReadoutFacts()) if navigators else None
    used = room.sound if room else used
    noise = [shot.line[used] for shot in shots if shot.kind == "noise"]
    of_navigators = (record.stated.preparation(record.navigator_preparation),)
    layout = sequence.matrix, sequence.voxel_size, replace(sequence.stated, preparations=of_navigators)
    eddy_offset = calibration.eddy_offset if calibration and holds_eddy_field(calibration, *layout) else None
    signals, moments = [shot.line[used] for shot in navigators], [shot.time for shot in navigators]
    track = frequency_track(signals, moments, noise, sequence.dwell, room.whiten, eddy_offset) if room else None
    track = without_alias(track, entries, sequence, eddy_offset or 0.0)
    earlier = record.pins.larmor_hz if record.pins else None
    # The operator was told to mend such an offset, and with navigators off nothing would show that they had.
    if earlier and not navigators and abs(earlier - sequence.larmor) * sequence.dwell > _FAR:
        earlier = None
    frequency = _measured(track, record) if track else _assumed(earlier, sequence, bool(navigators))
    track = track or FrequencyTrack(np.zeros(1), np.array([earlier - sequence.larmor if earlier else 0.0]))
    times = sequence.echo_time + (np.arange(sequence.matrix[0]) - sequence.matrix[0] // 2) * sequence.dwell

    def corrected(shot: Shot) -> Shot:
        # Rounded as the archive stores it, so that it can be undone exactly.
        offset = float(np.float32(track.at(shot.time)))
        later = None if shot.later is None else undo_offset(shot.later, offset, times)
        return replace(shot, line=undo_offset(shot.line, offset, times), later=later, offset=offset)

    return [corrected(shot) if shot.kind == "line" else shot for shot in shots], frequency


def without_alias(
    track: FrequencyTrack | None, entries: Sequence[Entry], sequence: SequenceSettings, eddy_offset: float = 0.0
) -> FrequencyTrack | None:
    """The `track` that the navigators' lines gave, or the true frequency if that lies outside the band.

    Such a signal leaks into the lines only near the band's edges, so a track near the nominal frequency stands. The
    `eddy_offset` is what the walls' field is known to add, in Hz.
    """
    if track and abs(track.largest) * sequence.dwell <= _TOO_FAR:
        return track
    navigators, noise = (
        [entry.spectrum for entry in entries if entry.shot.kind == kind and entry.spectrum]
        for kind in ("navigator", "noise")
    )
    # The advice is about the latest frequency, and a drift may have left the band only in the course of the scan.
    outside = offset_outside_band(navigators[-_LATEST:], noise, sequence.larmor, sequence.dwell)
    return track if outside is None else FrequencyTrack(np.zeros(1), np.array([outside - eddy_offset]), eddy_offset)


def offset_advice(largest: float, last: float, sequence: SequenceSettings, is_demodulated: bool) -> str | None:
    """What to tell the operator of an offset from the nominal frequency; None if it is too small to be worth mending.

    `largest` is the offset that is furthest from zero, and `last` the most recent one, both in Hz. If the readout
    `is_demodulated`, its samples cannot tell an offset from its alias, so a large one is given both ways.
    """
    if abs(largest) * sequence.dwell <= _FAR:
        return None

    def field(offset: float) -> str:
        return f"{(sequence.larmor + offset) / PROTON_HZ_PER_TESLA * 1e6:.3f} uT"

    def distance(offset: float) -> str:
        return f"{abs(offset):.0f} Hz {'above' if offset > 0 else 'below'}"

    if is_demodulated and abs(last) * sequence.dwell > _AMBIGUOUS:
        other = last - np.sign(last) / sequence.dwell
        return (
            f"The Larmor frequency is either {distance(last)} the nominal one or {distance(other)} it; a readout that "
            f"demodulates cannot tell which. Measure whether B0 is {field(last)} or {field(other)}. Then set "
            "sequence.b0 to that and calibrate again, or bring B0 back."
        )
    return (
        f"The Larmor frequency is up to {distance(largest)} the nominal one. Set sequence.b0 to {field(last)} and "
        "calibrate again, or bring B0 back."
    )


def _measured(track: FrequencyTrack, record: ScanRecord) -> Frequency:
    sequence, last = record.sequence, float(track.offsets[-1])
    advice = offset_advice(track.largest, last, sequence, (record.readout or {}).get("sample_type") == "complex64")
    is_too_far = abs(track.largest) * sequence.dwell > _TOO_FAR
    return Frequency(
        measured_hz=sequence.larmor + last,
        largest_offset=abs(track.largest),
        eddy_offset=track.eddy_offset,
        advice=advice,
        warning=f"{advice} The object's rim may have left the band." if is_too_far else None,
    )


def _assumed(earlier: float | None, sequence: SequenceSettings, has_navigators: bool) -> Frequency:
    """Where they were turned off on purpose, every scan would be suspect, so it is only noted."""
    taken = f"the last measured one, {earlier:.1f} Hz," if earlier else "the nominal one"
    per_hertz = sequence.dwell * sequence.matrix[0] * sequence.voxel_size[0]
    outcome = (
        f"to measure the Larmor frequency, so {taken} was assumed. Each hertz of error moves the image by "
        f"{per_hertz * 1e3:.2f} mm along the readout"
    )
    if has_navigators:
        return Frequency(warning=f"The navigators were too weak {outcome}.")
    return Frequency(note=f"There were no navigators {outcome}, which no stated error includes.")
