"""The readout's electronics: from the noiseless signal to the samples of a record, with noise and faults."""

import numpy as np

from ulfd.errors import InputError
from ulfd.sensors.array import SensorArray, channel_key
from ulfd.signal.sequence import GUARD
from ulfd_drivers.protocol import SAMPLE_TYPES, Configure, Fire
from ulfd_sim.flaws import shot_factors
from ulfd_sim.levels import Levels, full_scale_flux
from ulfd_sim.motion import AT_REST, Pose
from ulfd_sim.response import ChannelResponse
from ulfd_sim.room import RoomFields, reference_names
from ulfd_sim.scene import Scene, complex_noise
from ulfd_sim.settings import Faults, SimulatorSettings
from ulfd_sim.sources import ContinuousSignal

# The faults of single channels and shots: the mains frequency in Hz, the noise of a `noisy` channel and the height of
# a flux jump in units of a k-space sample's noise, and the time constant of a `transient` in seconds.
_MAINS = 50.0
_NOISY_FACTOR = 10
_JUMP = 300
_DECAY_TIME = 0.008
# The lowest and the highest value that the controller offers for each key of a preparation, in tesla and seconds.
_LIMITS = {
    "polarising_field": (0.001, 0.2),
    "polarising_time": (0.005, 15.0),
    "evolution_field": (0.0, 0.2),
    "evolution_time": (0.0, 5.0),
}


def _channel_indices(array: SensorArray, names: tuple[str, ...]) -> list[int]:
    index = {channel_key(name): i for i, name in enumerate(array.names)}
    if unknown := [name for name in names if channel_key(name) not in index]:
        raise InputError(
            f"faults: the simulated array has no channel {unknown[0]!r}. Its names are like {array.names[0]!r}."
        )
    return [index[channel_key(name)] for name in names]


def check_fault_channels(array: SensorArray, faults: Faults) -> None:
    """Raise an `InputError` if a fault names a channel that the array does not have."""
    swapped = (name for pair in faults.swapped for name in pair)
    _channel_indices(
        array, (*faults.dead, *faults.saturated, *faults.noisy, *faults.reversed, *faults.unstable, *swapped)
    )


class Electronics:
    """Makes each shot's record under one configured sequence.

    Real converter samples are the flux Re(Ψ(t) exp(−i ω₀ t)), where ω₀ is the nominal Larmor frequency and t counts
    from the echo's centre. A demodulating readout gives Ψ(t) itself. What is fixed for a channel, such as its gain, is
    drawn from `settings.seed`.
    """

    def __init__(self, signal: ContinuousSignal, settings: SimulatorSettings, sequence: Configure) -> None:
        self._signal, self._settings, self._sequence = signal, settings, sequence
        self._flaws = settings.flaws_in_effect
        self._demodulated = settings.readout.samples == "demodulated"
        interval = sequence.dwell if self._demodulated else 1 / settings.readout.sample_rate
        self._times = sequence.first_sample_time + interval * np.arange(sequence.samples)
        self._interpolation = signal.interpolation(self._times / sequence.dwell)
        self._delays = signal.scene.sequence.echo_delays
        self._to_samples: tuple[float, np.ndarray] | None = None
        self.levels = Levels.of(settings, signal.scene, signal.unit_snr_noise)
        self._deviation = self.levels.deviation.astype(np.float32)[:, None]
        # Demodulation keeps the share 2 · interval / dwell of white noise's power, and doubles amplitudes.
        self._noise_per_sample = 1.0 if self._demodulated else float(np.sqrt(sequence.dwell / interval) / 2)

        faults, array = settings.faults, signal.scene.array
        fixed = np.random.default_rng([settings.seed, 1])
        scatter = fixed.normal(size=(2, len(array)))
        self._gains = (1 + faults.gain_scatter * scatter[0]) * np.exp(
            1j * np.radians(faults.phase_scatter_deg) * scatter[1]
        )
        self._gains[_channel_indices(array, faults.reversed)] *= -1
        self._gains[_channel_indices(array, faults.dead)] = 0
        self._noise_gains = np.ones((len(array), 1), np.float32)
        self._noise_gains[_channel_indices(array, faults.noisy)] = _NOISY_FACTOR
        self._saturated = _channel_indices(array, faults.saturated)
        self._unstable = _channel_indices(array, faults.unstable)
        self._cabling = np.arange(len(array))
        for pair in faults.swapped:
            one, other = _channel_indices(array, pair)
            self._cabling[[one, other]] = self._cabling[[other, one]]
        self._transient_pattern = fixed.normal(size=(len(array), 1))
        # Distant sources reach the coils as uniform fields.
        self._outside = array.normals.astype(np.float32)
        self._response = ChannelResponse.of(settings.electronics, self._gains, sequence.larmor)
        self._noise_gains *= np.abs(self._response.raw_gains).astype(np.float32)[:, None]
        self._room = RoomFields(settings, signal.scene, self._response, self._times, self._noise)

    def record(self, shot: Fire, offset_hz: float, random: np.random.Generator, pose: Pose = AT_REST) -> np.ndarray:
        """One shot's samples (echoes, C, samples), in the readout's sample type.

        The Larmor frequency lies `offset_hz` above the nominal one, and the head has `pose`. The noise, and all else
        that varies by chance from shot to shot, is drawn from `random`.
        """
        waves = self._waves(shot, offset_hz, random, pose)
        echoes = zip(waves, self._room.record(shot.kind, random), strict=True)
        return np.array(
            [self._converted(wave + self._deviation * self._disturbance(shot, random), room) for wave, room in echoes]
        )

    def _converted(self, samples: np.ndarray, room: np.ndarray | None) -> np.ndarray:
        """Pass one echo's flux (C, samples) through the cables and the converter, which clips and rounds it.

        `room` is the flux that the room adds, with the rows of any reference sensors after those of the helmet.
        """
        channels, limit = len(samples), full_scale_flux(self._settings)
        samples = (samples if room is None else samples + room[:channels])[self._cabling]
        samples[self._saturated] *= limit / self._deviation[self._saturated]
        samples = samples if room is None else np.vstack([samples, room[channels:]])
        parts = np.ascontiguousarray(samples, np.complex64 if self._demodulated else np.float32).view(np.float32)
        np.clip(parts, -limit, limit, out=parts)
        if self._settings.readout.samples.startswith("int"):
            return np.round(parts.astype(float) / sample_scale(self._settings)).astype(
                SAMPLE_TYPES[self._settings.readout.samples]
            )
        return parts.view(np.complex64) if self._demodulated else parts

    def _waves(self, shot: Fire, offset_hz: float, random: np.random.Generator, pose: Pose) -> np.ndarray:
        """The noiseless flux (echoes, C, samples) of a shot; one zero for each echo of a noise shot."""
        if shot.kind == "noise":
            return np.zeros(len(self._delays), np.float32)
        if self._to_samples is None or self._to_samples[0] != offset_hz:
            self._to_samples = offset_hz, self._sampling(offset_hz)
        factor = shot_factors(self._flaws, self._sequence.larmor, 1, random)
        lines = self._signal.train(shot, pose) * (factor * np.float32(self.levels.magnetisation))
        train = np.ascontiguousarray(self._response.of_demodulated(lines, self._signal.interval))
        return (train if self._demodulated else train.view(np.float32)) @ self._to_samples[1]

    def _sampling(self, offset_hz: float) -> np.ndarray:
        """The matrix from a line to its record; for ADC samples, from the line's real and imaginary parts."""
        phase = offset_hz * (self._times + self._sequence.echo_time)
        if self._demodulated:
            return self._interpolation * np.exp(-2j * np.pi * phase).astype(np.complex64)
        carrier = np.exp(2j * np.pi * (phase + self._sequence.larmor * self._times)).astype(np.complex64)
        return (self._interpolation[:, None] * np.array([carrier.real, carrier.imag])).reshape(-1, len(carrier))

    def _noise(self, rows: int, random: np.random.Generator) -> np.ndarray:
        """White noise (rows, samples) that has unit variance in a k-space sample."""
        shape = (rows, len(self._times))
        return (
            complex_noise(random, shape)
            if self._demodulated
            else random.standard_normal(shape, np.float32) * self._noise_per_sample
        )

    def _disturbance(self, shot: Fire, random: np.random.Generator) -> np.ndarray:
        """All that one echo holds besides the signal (C, samples), in units of the noise of a k-space sample."""
        faults, times, channels = self._settings.faults, self._times, len(self._gains)
        total = self._noise(channels, random) * (self._noise_gains * (self._settings.snr is not None))
        if faults.correlated_noise:
            total += faults.correlated_noise * self._outside @ self._noise(3, random)
        if self._demodulated:
            return total
        if faults.transient and shot.kind != "noise":
            total += faults.transient * self._transient_pattern * (0.2 + np.exp(-(times - times[0]) / _DECAY_TIME))
        if faults.mains:
            orders = np.arange(1, min(self._sequence.larmor * 2, self._settings.readout.sample_rate / 2) // _MAINS, 2)
            hum = np.cos(2 * np.pi * _MAINS * orders * (times[:, None] + random.random())) @ (1 / orders)
            total += faults.mains * self._outside[:, 2:] * hum
        jumping = self._unstable * (shot.kind != "noise")
        jumping += [int(random.integers(channels))] * (random.random() < faults.flux_jumps)
        for channel in jumping:
            total[channel, random.integers(1, len(times)) :] += _JUMP * random.choice([-1, 1])
        return total


def sample_scale(settings: SimulatorSettings) -> float:
    """The flux in webers that one count of an integer sample stands for; 1 for floating-point samples."""
    limit = full_scale_flux(settings)
    return limit / {"int16": 2**15 - 1, "int32": 2**30}.get(settings.readout.samples, limit)


def readout_description(settings: SimulatorSettings, array: SensorArray) -> dict[str, object]:
    """The readout's answer to the daemon's `hello`: its channels, and the type, rate and range of its samples."""
    demodulated, references = settings.readout.samples == "demodulated", reference_names(settings)
    in_the_laboratory = {"in_webers": True, "references": references} if settings.is_laboratory else {}
    return {
        "type": "readout",
        "channels": (*array.names, *references),
        "sample_type": "complex64" if demodulated else settings.readout.samples,
        "sample_rate": None if demodulated else settings.readout.sample_rate,
        "scale": sample_scale(settings),
        "full_scale": 0.9999 * full_scale_flux(settings) / sample_scale(settings),
        **in_the_laboratory,
    } | echo_offer(settings)


def controller_description(settings: SimulatorSettings) -> dict[str, object]:
    """The controller's answer to the daemon's `hello`: the echo trains and the preparations that it can play."""
    offer = {"preparations": {"most": settings.most_preparations, **_LIMITS}} if settings.most_preparations else {}
    return {"type": "controller", **offer} | echo_offer(settings)


def shot_length(scene: Scene, settings: SimulatorSettings, shot: Fire) -> float:
    """How long a line or a navigator lasts, in seconds. A stated polarising time takes the place of `shot_time`."""
    preparation, sequence = scene.stated_sequence.preparation(shot.preparation), scene.sequence
    if preparation.polarising_time is None:
        return settings.shot_time + preparation.duration
    records = sequence.echo_delays[-1] + (sequence.matrix[0] + 2 * GUARD) * sequence.dwell
    return preparation.duration + scene.scanner.encoding_time + records


def echo_offer(settings: SimulatorSettings) -> dict[str, object]:
    """The field with which both devices offer trains of echoes; empty if they can play only one echo a shot."""
    return {"echoes": most} if (most := settings.readout.most_echoes) > 1 else {}
