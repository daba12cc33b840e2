"""Each kind of interference as the simulator's settings, at a multiple of the sensors' own noise, and scans in it."""

from ulfd.signal.scan import ReadoutFacts
from ulfd.signal.shot_plan import short_plan
from ulfd.signal.shots import assemble
from ulfd_sim.room import reference_names
from ulfd_sim.room_settings import TYPICAL_ROOM, Room
from ulfd_sim.scan_file import in_order, recorded
from ulfd_sim.settings import SimulatorSettings

# The default sensors' noise as a density, and in the whole band of the default dwell time.
DENSITY, IN_THE_BAND = 2e-15, 2e-15 / 1.175e-3**0.5
# Every key is given, so that this also takes the place of any earlier room in a running simulator.
QUIET = Room().model_dump() | {"quiet": True}
TYPICAL = TYPICAL_ROOM.model_dump()
# Sources in so many places that they take every smooth pattern, and the signal's with them.
HOPELESS = QUIET | {"bursts": 1000 * DENSITY, "burst_chance": 1, "burst_places": 200}


def rooms(times):
    density, size = times * DENSITY, times * IN_THE_BAND
    kinds = {
        "gradient amplifier": {"gradient_amplifier": density},
        "B0 amplifier": {"b0_amplifier": density},
        "mains": {"mains": size, "mains_frequency": 49.93},
        "three tones": {"tones": [{"frequency": hertz, "size": size, "at": 60} for hertz in (1893, 2141, 2377)]},
        "motor": {"tones": [{"frequency": 2210, "size": size, "at": 20, "lasts": 40, "every": 150, "wander": 5}]},
        "bursts": {"bursts": density},
    }
    return {kind: QUIET | room for kind, room in kinds.items()}


def scan_in(signal, room, lines=160, snr=15):
    """A scan in the `room`. The sensors' own noise is the same in every room."""
    return planned_scan(signal, SimulatorSettings(scanner="laboratory", snr=snr, room=room), lines)


def planned_scan(signal, settings, lines, navigator_every=0):
    """The first lines of a calibration's plan. With the same seed, a longer scan begins with the same shots."""
    scene = signal.scene
    fired = in_order(short_plan(scene.matrix, scene.voxel_size, lines), 16, navigator_every)
    shots = recorded(signal, settings, fired)[0]
    facts = ReadoutFacts(True, reference_names(settings))
    layout = scene.matrix, scene.voxel_size, scene.stated_sequence
    return assemble(shots, (*scene.array.names, *facts.references), *layout, {}, facts)
