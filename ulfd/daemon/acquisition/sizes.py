"""Finding out beforehand whether a scan would be too large for ulfd to read its own archive."""

from ulfd.daemon.config import Config, ProtocolSettings, SequenceSettings
from ulfd.limits import MAX_ACQUISITIONS, MAX_KSPACE_BYTES
from ulfd.signal.shot_plan import accelerated_plan


def planned_lines(protocol: ProtocolSettings, config: Config) -> int:
    """The number of lines in a scan under this protocol, counting each average and each preparation."""
    sequence = protocol.sequence(config.sequence)
    lines = sequence.matrix[1] * sequence.matrix[2]
    if protocol.acceleration != (1, 1):
        lines = len(accelerated_plan(sequence.matrix, sequence.voxel_size, protocol.acceleration))
    return lines * (protocol.averages or config.acquisition.averages) * (len(protocol.preparations) or 1)


def navigator_spacing(protocol: ProtocolSettings, config: Config) -> int:
    """The number of lines between two navigators in a subject's scan under this protocol; 0 if it has none."""
    own = protocol.navigator_every
    return config.acquisition.subject_navigator_every if own is None else own


def excess(sequence: SequenceSettings, lines: int, navigator_every: int, noise_shots: int, channels: int) -> str | None:
    """Why the file of a scan with so many `lines` would be over a limit, as words that follow its name; or None."""
    # An accelerated scan is unfolded on its whole matrix.
    rows = max(lines * sequence.echoes, sequence.matrix[1] * sequence.matrix[2])
    size = 8 * channels * sequence.matrix[0] * rows
    acquisitions = lines * sequence.echoes + noise_shots + (lines // navigator_every + 2 if navigator_every else 0)
    if size > MAX_KSPACE_BYTES:
        return (
            f"would have {size / 2**30:.1f} GiB of k-space on {channels} channels, and the limit of a file is "
            f"{MAX_KSPACE_BYTES >> 30} GiB. Lower its matrix, echoes or averages"
        )
    if acquisitions > MAX_ACQUISITIONS:
        return (
            f"would have {acquisitions} acquisitions, and the limit of a file is {MAX_ACQUISITIONS}. Lower its matrix, "
            "echoes or averages"
        )
    return None


def oversized_scans(config: Config, channels: int) -> list[str]:
    """A sentence for each scan of the configuration that would be too large if the readout sent so many `channels`."""
    protocols = {"sequence": ProtocolSettings()} | {f"protocols.{name}": p for name, p in config.protocols.items()}
    scans = {
        key: (each.sequence(config.sequence), planned_lines(each, config), navigator_spacing(each, config))
        for key, each in protocols.items()
    }
    if config.calibration.scan == "short":
        budget = config.calibration.shot_budget
        scans["calibration.shot_budget"] = config.sequence, budget, config.acquisition.navigator_every
    found = {key: excess(*scan, config.acquisition.noise_shots, channels) for key, scan in scans.items()}
    hint = "or name in array.exclude the channels that the readout does not send"
    return [f"{key}: its scan {why}, {hint}." for key, why in found.items() if why]
