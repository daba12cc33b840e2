"""A Larmor frequency outside the imaging band, from converter samples that hold a plain wave."""

import numpy as np
import pytest

from conftest import MAGNETOMETERS
from ulfd.daemon.acquisition.ingest import Ingest
from ulfd.daemon.acquisition.larmor import corrected_for_drift, offset_advice, without_alias
from ulfd.daemon.acquisition.receiver import Receiver
from ulfd.daemon.acquisition.shot_queue import Wanted
from ulfd.daemon.config import SequenceSettings
from ulfd.daemon.store.salvage import bare_record
from ulfd.daemon.store.scan_record import Pins
from ulfd.signal.drift import frequency_track
from ulfd_drivers.protocol import ReadoutInfo

SEQUENCE, ARRAY, RATE = SequenceSettings(), MAGNETOMETERS.take(range(20)), 10000


@pytest.fixture(scope="module")
def receiver():
    readout = ReadoutInfo(boot="", channels=ARRAY.names, sample_type="float32", sample_rate=RATE)
    return Receiver(readout, SEQUENCE, 50, ARRAY)


def measured(receiver, spins, room=None):
    """Each of `spins` and `room` maps offsets in Hz to amplitudes. The room's are in the noise shots too."""
    random, ingest, times = np.random.default_rng(0), Ingest(receiver), np.arange(receiver.samples) / RATE
    patterns = {offset: random.normal(size=(20, 1)) for offset in {**spins, **(room or {})}}

    def shot(kind, index, waves):
        samples = random.normal(size=(20, len(times)))
        for offset, size in waves.items():
            samples += (
                size * patterns[offset] * np.cos(2 * np.pi * ((SEQUENCE.larmor + offset) * times + random.random()))
            )
        return ingest.take(Wanted(kind, index), samples.astype("f4"), True)

    noise = [shot("noise", index, room or {}) for index in range(16)]
    navigators = [shot("navigator", index, spins | (room or {})) for index in range(4)]
    lines = [[entry.shot.line for entry in entries] for entries in (navigators, noise)]
    track = without_alias(frequency_track(lines[0], range(4), lines[1], SEQUENCE.dwell), noise + navigators, SEQUENCE)
    return track and track.largest


@pytest.mark.parametrize("offset", [0, -371, 420, 432, 480, -480, 851, 1300])
@pytest.mark.parametrize("size", [1, 1000])
def test_the_frequency_is_found_on_either_side_of_the_bands_edge(receiver, offset, size):
    assert measured(receiver, {offset: size}) == pytest.approx(offset, abs=1)


def test_a_tone_of_the_room_outside_the_band_is_not_taken_for_the_spins(receiver):
    assert measured(receiver, {-371: 3}, {600: 30}) == pytest.approx(-371, abs=1)
    assert measured(receiver, {}, {480: 30}) is None
    assert measured(receiver, {480: 3}, {-600: 30}) == pytest.approx(480, abs=1)


def test_ringing_after_the_pulse_does_not_displace_spins_within_the_band(receiver):
    assert measured(receiver, {10: 3, 900: 30}) == pytest.approx(10, abs=1)


def test_demodulated_samples_are_said_to_leave_two_frequencies():
    advice = offset_advice(-371.06, -371.06, SEQUENCE, is_demodulated=True)
    assert "371 Hz below" in advice and "480 Hz above" in advice and "61.27" in advice


def test_navigators_that_are_too_weak_are_owned_up_to_and_the_last_frequency_is_used(receiver):
    random, ingest = np.random.default_rng(0), Ingest(receiver)
    wanted = [
        Wanted(kind, i, (i, 0)) for kind, count in (("noise", 16), ("navigator", 2), ("line", 4)) for i in range(count)
    ]
    entries = [ingest.take(each, random.normal(size=(20, receiver.samples)).astype("f4"), True) for each in wanted]
    pins = Pins(array="a", larmor_hz=SEQUENCE.larmor + 12)
    record = bare_record("scan-000001", SEQUENCE, pins=pins, readout=receiver.description)
    shots, frequency = corrected_for_drift(entries, record, receiver.used)
    assert frequency.measured_hz is None and "the last measured one, 2140.9 Hz" in frequency.warning
    assert shots[-1].offset == pytest.approx(12)
