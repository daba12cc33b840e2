"""Reading and writing calibration.json, which is one self-contained, versioned document. See docs/formats.md."""

import base64
import json
import os
import secrets
from dataclasses import asdict, astuple, replace
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ulfd.calibration.causes import Cause
from ulfd.calibration.channels import ChannelFault
from ulfd.calibration.result import Calibration, Solution
from ulfd.calibration.room_report import RoomReport
from ulfd.calibration.verify import drift_between
from ulfd.compat.former_wires import is_former_wiring
from ulfd.compat.older_versions import in_versions_that_hold_it, needed_version
from ulfd.errors import InputError
from ulfd.fit.effect import Finding
from ulfd.formats.atomic import write_text
from ulfd.formats.checksums import require_intact
from ulfd.formats.results.array_json import array_document, array_from_document
from ulfd.formats.results.mapping_json import mapping_document, mapping_from_document, numbers
from ulfd.formats.results.plausibility import check_plausible
from ulfd.formats.text import read_bytes
from ulfd.limits import MAX_MATRIX
from ulfd.model.scanner import Scanner
from ulfd.sensors.array import SensorArray
from ulfd.signal.sequence import StatedSequence

FILE_NAME = "calibration.json"
FORMAT = "ulfd-calibration"
# Version 2 adds the physical mapping, and version 3 its stray fields and the channels' delays. A calibration is written
# in the oldest version that can hold it, so that earlier releases read whatever they can read rightly.
VERSION = 3
# An older document may carry the fields in which the true one differs from it, under a key that names its version.
NEWER_FIELDS = {version: f"version_{version}" for version in range(2, VERSION + 1)}
_SEQUENCE_KEYS = ("larmor_hz", "dwell_s", "echo", "encoding_time_s")


class _TooNew(InputError):
    pass


def timestamp() -> str:
    """The present time in UTC, to the second, in ISO 8601 form."""
    return datetime.now(UTC).isoformat(timespec="seconds")


def stamped(
    calibration: Calibration, scan: str, previous: Calibration | None, identity: str | None = None
) -> Calibration:
    """A new calibration with its id, its time, its scan, and its drift from the `previous` one of the same array."""
    comparable = previous is not None and (
        previous.array.fingerprint() == calibration.array.fingerprint()
        or is_former_wiring(previous.array, calibration.array)
    )
    drift = drift_between(previous, calibration) if previous and comparable else None
    return replace(
        calibration,
        id=identity or f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{secrets.token_hex(2)}",
        created=timestamp(),
        scan=scan,
        previous_id=previous.id if previous and drift is not None else None,
        drift_from_previous=drift,
    )


def summary(calibration: Calibration) -> dict[str, Any]:
    """The document without its bulky parts. Only an accepted calibration has a `mapping` at the top level."""
    solution = calibration.solution
    return {
        "format": FORMAT,
        "version": needed_version(calibration),
        "id": calibration.id,
        "created": calibration.created,
        "scan": calibration.scan,
        "accepted": calibration.accepted,
        "reasons": calibration.reasons,
        "notes": calibration.notes,
        "mapping": mapping_document(solution.mapping) if solution and calibration.accepted else None,
        "b0_direction": solution.b0_direction.tolist() if solution else None,
        "predicted_error_m": solution.predicted_error if solution else None,
        "findings": [asdict(finding) for finding in solution.findings] if solution else [],
        "causes": [{k: v for k, v in asdict(cause).items() if k != "shift"} for cause in calibration.causes],
        "room": calibration.room and calibration.room.document(),
        "tolerance_m": calibration.tolerance,
        "method": calibration.method,
        "shots": calibration.shots,
        "matrix": calibration.matrix,
        "nominal_voxel_size_m": calibration.nominal_voxel_size,
        "sequence": dict(zip(_SEQUENCE_KEYS, astuple(calibration.sequence)[: len(_SEQUENCE_KEYS)], strict=True)),
        "channel_faults": [asdict(fault) for fault in calibration.channel_faults],
        "previous_id": calibration.previous_id,
        "drift_from_previous_m": calibration.drift_from_previous,
    }


def calibration_document(calibration: Calibration) -> dict[str, Any]:
    """All that calibration.json holds, as a dictionary."""
    top = summary(calibration)
    fit = _fit_document(calibration.solution, top["mapping"], calibration.array) if calibration.solution else None
    return top | {"eddy_offset_hz": calibration.eddy_offset, "fit": fit, "array": array_document(calibration.array)}


def layered_document(forms: list[Calibration]) -> dict[str, Any]:
    """One document for several `forms` of a calibration, whose versions rise.

    It is that of the first form, with a further field for each later version that holds what differs there.
    """
    oldest, *newer = documents = list(map(calibration_document, forms))
    fields = {
        NEWER_FIELDS[after["version"]]: {key: value for key, value in after.items() if value != before[key]}
        for before, after in pairwise(documents)
    }
    if newer and oldest["mapping"]:
        # A script that was written for the physical mapping's own fields still finds them.
        oldest["mapping"] = newer[0]["mapping"] | oldest["mapping"]
    return oldest | fields


def newest_layer(document: dict[str, Any]) -> dict[str, Any]:
    """The exact document that a layered one stands for. Any other comes back as it is."""
    for key in NEWER_FIELDS.values():
        document = document | document.get(key, {})
    return {key: value for key, value in document.items() if key not in NEWER_FIELDS.values()}


def save_calibration(calibration: Calibration, folder: Path) -> Path:
    """Write calibration.json into this folder, whole or not at all, and return its path."""
    document = layered_document(in_versions_that_hold_it(calibration))
    # A line for each key keeps the top of the file readable.
    lines = [f" {json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in document.items()]
    write_text(folder / FILE_NAME, "{\n" + ",\n".join(lines) + "\n}\n")
    return folder / FILE_NAME


def _fit_document(solution: Solution, mapping: dict[str, Any] | None, stated: SensorArray) -> dict[str, Any]:
    helmet = solution.scanner.array
    is_as_stated = helmet.fingerprint() == stated.take(map(stated.names.index, helmet.names)).fingerprint()
    return {
        "mapping": mapping or mapping_document(solution.mapping),
        "covariance": solution.covariance.tolist(),
        "b0_fitted": solution.b0_fitted,
        "region_voxels": solution.region.tolist(),
        "misfit": solution.misfit,
        "residual_to_noise": solution.residual_to_noise,
        "snr": solution.snr,
        "channel_gains": {name: [gain.real, gain.imag] for name, gain in solution.gains.items()},
        "helmet": None if is_as_stated else array_document(helmet),
        "channel_residuals": solution.channel_residuals,
        "preview": {
            "shape": solution.preview.shape,
            "uint8_base64": base64.b64encode(solution.preview.tobytes()).decode(),
        },
    }


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read a calibration.json, or the one in a folder."""
    file = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    require_intact(file)
    return parse_calibration(read_bytes(file, 2**27), file)


def parse_calibration(text: bytes, source: object) -> Calibration:
    """The calibration in this JSON text. If it is damaged or too new, the error names `source` and the cause."""
    try:
        document = newest_layer(json.loads(text))
        if document["format"] != FORMAT:
            raise ValueError(f"its format is {document['format']!r}")
        if document["version"] > VERSION:
            raise _TooNew(
                f"{source} has format version {document['version']}; this ulfd reads {VERSION}. Upgrade ulfd."
            )
        x, y, z = map(int, document["matrix"])
        if not 1 <= min(x, y, z) <= max(x, y, z) <= MAX_MATRIX:
            raise ValueError(f"each side of its matrix must be 1 to {MAX_MATRIX}")
        size = document["nominal_voxel_size_m"] and numbers(document["nominal_voxel_size_m"], 3).tolist()
        array = array_from_document(document["array"])
        # Earlier releases took the whole of the navigators' offset out of the lines.
        eddy_offset = document.get("eddy_offset_hz", 0.0)
        calibration = Calibration(
            array=array,
            matrix=(x, y, z),
            nominal_voxel_size=(size[0], size[1], size[2]) if size else None,
            method=document["method"],
            tolerance=float(document["tolerance_m"]),
            shots=int(document["shots"]),
            solution=_solution(document, (x, y, z), array) if document["fit"] else None,
            reasons=tuple(document["reasons"] or ([] if document["accepted"] else ["The file says so."])),
            notes=tuple(document["notes"]),
            channel_faults=tuple(
                ChannelFault(f["channel"], f["reason"], f["detail"]) for f in document["channel_faults"]
            ),
            id=document["id"],
            created=document["created"],
            scan=document["scan"],
            previous_id=document["previous_id"],
            drift_from_previous=document["drift_from_previous_m"],
            sequence=_sequence(document.get("sequence", {})),
            room=RoomReport.from_document(document["room"]) if document.get("room") else None,
            eddy_offset=None if eddy_offset is None else float(numbers(eddy_offset)),
        )
        check_plausible(calibration)
        return calibration
    except _TooNew:
        raise
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, ArithmeticError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:100]
        raise InputError(
            f"{source} is not a whole ulfd calibration ({cause}). Give a folder that ulfd wrote."
        ) from None


def _sequence(document: dict[str, Any]) -> StatedSequence:
    larmor, dwell, echo, time = map(document.get, _SEQUENCE_KEYS)
    return StatedSequence(larmor and float(larmor), dwell and float(dwell), echo, time and float(time))


def _cause(entry: dict[str, Any]) -> Cause:
    odds = float(entry["log_factor"]), float(entry["log_excess"])
    return Cause(entry["name"], entry["size"], entry["remedy"], *odds, bool(entry["corrected"]), tuple(entry["rivals"]))


def _scanner(document: dict[str, Any], matrix: tuple[int, int, int], stated: SensorArray) -> Scanner:
    """The scanner that the document describes. Unless the fit corrected its coils, they are the `stated` array's."""
    fit, b0 = document["fit"], numbers(document["b0_direction"], 3)
    if abs(np.linalg.norm(b0) - 1) > 0.01:
        raise ValueError("its b0_direction is not as ulfd writes it")
    used = stated.take(map(stated.names.index, fit["channel_residuals"]))
    helmet = array_from_document(fit["helmet"]) if fit.get("helmet") else used
    gains = np.array([complex(*fit["channel_gains"].get(name, [1])) for name in helmet.names])
    mapping = mapping_from_document(document["mapping"] or fit["mapping"], matrix)
    return replace(Scanner.nominal(matrix, mapping, b0, helmet), gains=gains)


def _solution(document: dict[str, Any], matrix: tuple[int, int, int], stated: SensorArray) -> Solution:
    fit, scanner = document["fit"], _scanner(document, matrix, stated)
    size = scanner.mapping.tangents(np.array([matrix]) / 2).shape[2]
    preview = np.frombuffer(base64.b64decode(fit["preview"]["uint8_base64"]), np.uint8)
    return Solution(
        scanner=scanner,
        covariance=numbers(fit["covariance"], size, size),
        b0_fitted=bool(fit["b0_fitted"]),
        region=numbers(fit["region_voxels"], -1, 3),
        predicted_error=float(document["predicted_error_m"]),
        misfit=float(fit["misfit"]),
        residual_to_noise=float(fit["residual_to_noise"]),
        snr=float(fit["snr"]),
        channel_residuals={name: float(level) for name, level in fit["channel_residuals"].items()},
        preview=preview.reshape(fit["preview"]["shape"]),
        findings=tuple(Finding(f["name"], f["text"], dict(f["values"])) for f in document.get("findings", ())),
        causes=tuple(map(_cause, document.get("causes", ()))),
    )
