"""A simulated scan and its truth as files, without the devices."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ulfd.daemon.config import SequenceSettings
from ulfd.formats.atomic import write_text
from ulfd.formats.mrd.write import write_shots
from ulfd.sensors.array import SensorArray
from ulfd.signal.scan import ReadoutFacts
from ulfd.signal.shots import Shot
from ulfd_drivers.protocol import Configure, Fire
from ulfd_sim.electronics import Electronics, check_fault_channels, shot_length
from ulfd_sim.levels import Levels
from ulfd_sim.motion import Pose, pose_at
from ulfd_sim.relaxation import FULL, GREY, FieldCycle
from ulfd_sim.room import reference_names
from ulfd_sim.scene import Scene
from ulfd_sim.settings import SimulatorSettings
from ulfd_sim.sources import ContinuousSignal

# An accelerated scan has every line within this many cycles of the centre.
_FULL_CENTRE = 3


def write_scan(
    path: Path,
    settings: SimulatorSettings,
    array: SensorArray,
    block: int | None = None,
    noise_shots: int = 32,
    acceleration: tuple[int, int] = (1, 1),
    navigator_every: int = 0,
) -> tuple[Path, Levels]:
    """Write a scan as an ISMRMRD file, and its truth beside it as JSON. Return the truth's path, and the levels.

    The lines are acquired from the centre of k-space outwards. `block` keeps only the central `block` × `block` of
    them. An `acceleration` of (R₁, R₂) keeps every R-th line along each axis, and a small full centre.
    """
    check_fault_channels(array, settings.faults)
    sequence = settings.sequence
    scene = Scene.of(array, settings)
    scene.check()
    cycles = scene.every_step - np.array(sequence.matrix[1:]) // 2
    radii = np.linalg.norm(cycles / sequence.matrix[1:] / sequence.voxel_size[1:], axis=1)
    wanted = ~(cycles % acceleration).any(axis=1) | (np.linalg.norm(cycles, axis=1) <= _FULL_CENTRE)
    if block:
        wanted &= ((cycles >= -(block // 2)) & (cycles < block - block // 2)).all(axis=1)
    steps = scene.every_step[wanted][np.argsort(radii[wanted].round(8), kind="stable")]
    fired = in_order(steps, noise_shots if settings.snr else 0, navigator_every, scene.field_cycles)
    signal = ContinuousSignal(scene, on_grid=True)
    (shots, poses), levels = recorded(signal, settings, fired), Levels.of(settings, scene, signal.unit_snr_noise)
    layout = (sequence.matrix, sequence.voxel_size, scene.stated_sequence)
    readout = ReadoutFacts(settings.is_laboratory, reference_names(settings))
    channels = (*array.names, *readout.references)
    write_shots(
        path, shots, channels, *layout, echo_delays=sequence.echo_delays, readout=readout, acceleration=acceleration
    )
    truth, document = path.with_suffix(".truth.json" if path.suffix == ".json" else ".json"), scene.truth()
    document |= levels.truth()
    if scene.anatomy:
        lines = (pose for shot, pose in zip(shots, poses, strict=True) if shot.kind == "line")
        document["head_to_array"] = [pose.matrix(scene.phantom).round(9).tolist() for pose in lines]
    write_text(truth, json.dumps(document))
    return truth, levels


def in_order(
    steps: np.ndarray, noise_shots: int, navigator_every: int, field_cycles: Sequence[FieldCycle] = (FULL,)
) -> list[Fire]:
    """The shots of a scan in the order of firing: `noise_shots` noise shots, then the lines at `steps` (K, 2).

    Each line is taken after each of the `field_cycles` in turn. Unless `navigator_every` is 0, a navigator
    comes before each run of so many shots, and one after the last. Navigators get the strongest preparation.
    """
    strongest = int(np.argmax([cycle.magnetisation(GREY) for cycle in field_cycles]))
    navigator = [Fire(shot=0, kind="navigator", preparation=strongest)] if navigator_every else []
    fired = [Fire(shot=0, kind="noise")] * noise_shots
    for index, step in enumerate(np.repeat(steps, len(field_cycles), axis=0).tolist()):
        if navigator_every and index % navigator_every == 0:
            fired += navigator
        fired.append(Fire(shot=0, kind="line", step=step, preparation=index % len(field_cycles)))
    return fired + navigator


def recorded(signal: ContinuousSignal, settings: SimulatorSettings, fired: list[Fire]) -> tuple[list[Shot], list[Pose]]:
    """Record the `fired` shots with a demodulating readout. Return them, and the head's pose in each.

    `signal` must have been made with `on_grid`. The noise and the faults are those of `settings`.
    """
    counts = np.cumsum([0] + [shot.kind != "noise" for shot in fired[:-1]]).tolist()
    poses = [pose_at(signal.scene.motion, count) for count in counts]
    signal.prepare(zip(fired, poses, strict=True))
    demodulated = settings.changed({"readout": {"samples": "demodulated"}})
    electronics = Electronics(signal, demodulated, _on_grid(signal.scene.sequence))
    random, faults, shots = np.random.default_rng([settings.seed, 0]), settings.faults, []
    lengths = [(shot.kind != "noise") * shot_length(signal.scene, settings, shot) for shot in fired[:-1]]
    for index, (shot, pose, time) in enumerate(zip(fired, poses, np.cumsum([0, *lengths]).tolist(), strict=True)):
        train = electronics.record(shot, faults.offset_hz + index * faults.drift_hz_per_shot, random, pose)
        shots.append(Shot.of_train(shot.kind, shot.step, train, time, shot.preparation))
    return shots, poses


def _on_grid(sequence: SequenceSettings) -> Configure:
    """The message that asks a readout for the k-space samples themselves."""
    read, fields = sequence.matrix[0], sequence.model_dump(exclude={"b0"})
    first = -(read // 2) * sequence.dwell
    return Configure(id=0, larmor=sequence.larmor, first_sample_time=first, samples=read, **fields)
