"""Deciding what a new scan will take, and whether an interrupted one may go on."""

from typing import Any

from ulfd.calibration.transfer import TRANSFERABLE
from ulfd.daemon import clock
from ulfd.daemon.acquisition.replay import count_shots, missing_shots
from ulfd.daemon.acquisition.sizes import excess, navigator_spacing, planned_lines
from ulfd.daemon.config import Config, ProtocolSettings
from ulfd.daemon.control.locating import locating_fields
from ulfd.daemon.lifecycle import Event, Failed, Restarted
from ulfd.daemon.store.copies import title
from ulfd.daemon.store.folder import Store
from ulfd.daemon.store.journal import read_entries
from ulfd.daemon.store.scan_record import JOURNAL, ScanRecord
from ulfd.errors import RequestRefused, UlfdError, name_some
from ulfd.remote.requests import ScanRequest, StartCalibration, StartLocating, StartScan
from ulfd_drivers.protocol import PreparationOffer


def planned_fields(
    request: ScanRequest, config: Config, store: Store, most_echoes: int | None, offer: PreparationOffer | None = None
) -> dict[str, Any]:
    """The fields of the record for the scan that `request` asks for: its kind, its sequence and its plan of lines.

    `most_echoes` and the `offer` of preparations are the devices', if they have been seen. A scan that could not give
    an image is refused now, and not after it has been taken.
    """
    if isinstance(request, StartLocating):
        return locating_fields(request, config, store)
    name = request.protocol if isinstance(request, StartScan) else None
    protocol = _protocol(name, config)
    model = store.calibration_document(store.in_force.id)["mapping"]["model"] if store.in_force and name else None
    sequence, is_accelerated = protocol.sequence(config.sequence), protocol.acceleration != (1, 1)
    if sequence.echoes > (most_echoes or sequence.echoes):
        message = f"the scan has {sequence.echoes} echoes, but the devices offer {most_echoes}. Lower its `echoes`."
        raise RequestRefused("bad_request", message)
    if offer and (why := offer.refusal([each.stated.document() for each in protocol.preparations])):
        raise RequestRefused("bad_request", f"{name} cannot be played: {why}. Change its `preparations`.")
    if is_accelerated and model is None:
        raise RequestRefused("bad_request", "an accelerated scan needs a calibration to unfold it. Calibrate first.")
    is_same_image = (sequence.matrix, sequence.voxel_size) == (config.sequence.matrix, config.sequence.voxel_size)
    if not (is_same_image or model in (None, *TRANSFERABLE)):
        raise RequestRefused(
            "bad_request",
            f"the calibration in force is {model}, which serves only its own matrix and voxels. Scan with those, or "
            "calibrate with calibration.model: physical.",
        )
    fields: dict[str, Any] = {"label": request.label, "request": request.request_id, "sequence": sequence}
    fields |= {"noise_shots": config.acquisition.noise_shots, "plan": "accelerated" if is_accelerated else "full"}
    fields["planned"] = planned_lines(protocol, config)
    if isinstance(request, StartScan):
        fields["navigator_every"] = navigator_spacing(protocol, config)
        fields |= {"protocol": name, "acceleration": protocol.acceleration, "shown_at": request.pose}
        if protocol.preparations or protocol.parameters:
            fields |= {"version": 2, "preparations": protocol.preparations, "parameters": protocol.parameters}
        return fields | {"kind": "subject", "subject": request.subject.strip(), "session": request.session.strip()}
    shots = request.shots if isinstance(request, StartCalibration) else None
    if shots or config.calibration.scan == "short":
        fields |= {"plan": "long" if shots else "short", "planned": shots or config.calibration.shot_budget}
    return fields | {"kind": "calibration"}


def require_readable(fields: dict[str, Any], config: Config, channels: int) -> None:
    """Refuse a scan with the `fields` of `planned_fields` if its file would be too large on so many `channels`."""
    every = fields.get("navigator_every", config.acquisition.navigator_every)
    if why := excess(fields["sequence"], fields["planned"], every, fields["noise_shots"], channels):
        raise RequestRefused("bad_request", f"the scan {why}.")


def _protocol(name: str | None, config: Config) -> ProtocolSettings:
    if name is not None and name not in config.protocols:
        known = f"Choose from {name_some(config.protocols, 20)}." if config.protocols else "Add it under `protocols`."
        raise RequestRefused("not_found", f"the configuration has no protocol {name!r}. {known}")
    return ProtocolSettings() if name is None else config.protocols[name]


def restart_event(record: ScanRecord, store: Store, resume_within: float) -> Event:
    """The event with which to take up a scan that the last run left unfinished.

    An acquisition may go on only if no later scan was started, the set-up is unchanged, and its last shot is at most
    `resume_within` seconds old. Otherwise the object may have been moved. A pause may last for any time, since the head
    is looked for when it ends.
    """
    if record.state != "acquiring":
        return Restarted()
    try:
        entries = read_entries(store.folder(record), record)
    except (UlfdError, OSError) as error:
        return Failed(str(error))
    if missing_shots(record, entries):
        store.report(f"{title(store.folder(record) / JOURNAL)} has lost shots that it held when ulfd was stopped.")
    if count_shots(entries)["line"] == record.planned:
        return Restarted(is_whole=True)
    if record.kind == "locate":
        return Restarted("the head may have moved while it was interrupted. Locate it again.")
    if any(other.id > record.id and not other.reprocesses for other in store.scans.values()):
        return Restarted("another scan was started after it was interrupted.")
    if record.setup != store.setup:
        return Restarted("the array or the sequence changed while it was interrupted.")
    if record.paused:
        return Restarted()
    last = entries[-1].arrived if entries else record.start
    if entries and not last.boot:
        last = clock.Moment((store.folder(record) / JOURNAL).stat().st_mtime)
    if last.until(clock.now()) > resume_within:
        return Restarted("it was interrupted for longer than acquisition.resume_within.")
    return Restarted()
