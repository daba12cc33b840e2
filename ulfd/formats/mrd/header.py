"""The XML header of an ISMRMRD file: the parts that ulfd uses, and how they are written and read.

Reading is lenient wherever the meaning is clear, because many programs write headers that break the schema.
"""

import json
import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import cast, get_args
from xml.etree import ElementTree as Xml

import numpy as np

from ulfd.errors import InputError
from ulfd.formats.mrd.preparations import PARAMETERS, PREPARATIONS, parse_parameters, parse_preparations
from ulfd.limits import MAX_CHANNELS, MAX_MATRIX
from ulfd.sensors.array import channel_key
from ulfd.signal.scan import ReadoutFacts
from ulfd.signal.sequence import ENCODING_TIMES, PROTON_HZ_PER_TESLA, Echo, StatedSequence

NAMESPACE = "http://www.ismrm.org/ISMRMRD"
# The version of ulfd's own user parameters.
FORMAT_VERSION = 1
ECHO, ENCODING_TIME, WARNING, STARTED = "ulfd_echo", "ulfd_encoding_time_s", "ulfd_warning", "ulfd_started_unix_s"

UNIT, REFERENCE, TRANSIENT = "ulfd_unit", "ulfd_reference", "ulfd_transient"
# A readout may be oversampled this many times.
MOST_OVERSAMPLING = 8
_LIMITS = ("minimum", "maximum", "center")


@dataclass(frozen=True)
class Space:
    """The header's <encodedSpace> or <reconSpace>.

    matrix:         the number of samples or voxels (3,) along the read direction, step 1 and step 2
    field_of_view:  the lengths (3,) that those cover, in metres, or zero where the file gives none
    """

    matrix: np.ndarray
    field_of_view: np.ndarray


@dataclass(frozen=True)
class Header:
    """What ulfd uses of the XML header.

    encoded:     the matrix and the field of view that were acquired
    recon:       those that the image should have
    limits:      the minimum, maximum and centre of step 1 and of step 2, of shape (2, 3), or NaN where unset
    channels:    the channels' names in the order of the data, or empty if the file does not name them all
    flagged:     "saturated" or "unstable" for each channel that the acquisition found so
    sequence:    the Larmor frequency, the echo, the encoding time and the preparations, as far as they are stated
    warnings:    why the daemon that took the scan suspects its data
    is_ours:     whether ulfd wrote the file
    echo_times:  the echo time of each contrast, in seconds
    started:     the Unix time of the first shot, if known
    readout:     the samples' unit, the reference sensors and the room's transient, as far as they are stated

    An accelerated scan takes one line in so many along each step, which is its `acceleration`. It
    `has_separate_references` if the lines that fill its centre come from a sequence of their own.
    """

    encoded: Space
    recon: Space
    limits: np.ndarray
    channels: tuple[str, ...]
    flagged: dict[str, str] = field(default_factory=dict)
    sequence: StatedSequence = field(default_factory=StatedSequence)
    warnings: tuple[str, ...] = ()
    is_ours: bool = False
    echo_times: tuple[float, ...] = ()
    started: float | None = None
    readout: ReadoutFacts = field(default_factory=ReadoutFacts)
    acceleration: tuple[int, int] = (1, 1)
    has_separate_references: bool = False


def header_xml(header: Header) -> bytes:
    """The header as XML. What the schema has no element for goes into user parameters whose names begin ulfd_."""

    def space(of: Space) -> dict[str, object]:
        sides = {axis: f"{side * 1e3:.9g}" for axis, side in zip("xyz", of.field_of_view, strict=True)}
        return {"matrixSize": dict(zip("xyz", of.matrix, strict=True)), "fieldOfView_mm": sides}

    def parameters(*pairs: tuple[str, object]) -> list[dict[str, object]]:
        return [{"name": name, "value": value} for name, value in pairs if value]

    ranges = {f"kspace_encoding_step_{axis}": row for axis, row in enumerate(header.limits, start=1)}
    if echoes := [f"{time * 1e3:.9g}" for time in header.echo_times]:
        ranges["contrast"] = (0, len(echoes) - 1, 0)
    if prepared := [each.document() for each in header.sequence.preparations]:
        ranges["set"] = (0, len(prepared) - 1, 0)
    factors = {f"kspace_encoding_step_{axis}": factor for axis, factor in enumerate(header.acceleration, start=1)}
    parallel = {"accelerationFactor": factors, "calibrationMode": "embedded"}
    larmor = header.sequence.larmor or 0
    document = {
        "acquisitionSystemInformation": {
            "systemFieldStrength_T": f"{larmor / PROTON_HZ_PER_TESLA:.6g}",
            "receiverChannels": len(header.channels),
            "coilLabel": [{"coilNumber": i, "coilName": name} for i, name in enumerate(header.channels)],
        },
        "experimentalConditions": {"H1resonanceFrequency_Hz": round(larmor)},
        "encoding": {
            "encodedSpace": space(header.encoded),
            "reconSpace": space(header.recon),
            "encodingLimits": {tag: dict(zip(_LIMITS, row, strict=True)) for tag, row in ranges.items()},
            "trajectory": "cartesian",
            "parallelImaging": [] if max(header.acceleration) == 1 else parallel,
        },
        "sequenceParameters": {"TE": echoes} if echoes else [],
        "userParameters": {
            "userParameterLong": parameters(("ulfd_format", FORMAT_VERSION)),
            "userParameterDouble": parameters(
                (ENCODING_TIME, header.sequence.encoding_time),
                (STARTED, header.started),
                (TRANSIENT, header.readout.transient),
            ),
            "userParameterString": parameters(
                (ECHO, header.sequence.echo),
                (PREPARATIONS, prepared and json.dumps(prepared)),
                (PARAMETERS, header.sequence.parameters and json.dumps(header.sequence.parameters)),
                (UNIT, "Wb" * header.readout.in_webers),
                *((REFERENCE, name) for name in header.readout.references),
                *((WARNING, warning) for warning in header.warnings),
                *((f"ulfd_channel_{reason}", name) for name, reason in header.flagged.items()),
            ),
        },
    }
    root = _element("ismrmrdHeader", document)
    root.set("xmlns", NAMESPACE)
    Xml.indent(root)
    return Xml.tostring(root, encoding="us-ascii", xml_declaration=True)


def _element(tag: str, content: object) -> Xml.Element:
    """An XML element with text, or with the children in a dictionary. A list there repeats its tag for each item."""
    element = Xml.Element(tag)
    if isinstance(content, dict):
        for name, value in content.items():
            element.extend(_element(name, each) for each in (value if isinstance(value, list) else [value]))
    else:
        element.text = str(content)
    return element


def parse_xml(xml: bytes | str) -> Xml.Element:
    """Parse the header's text into a tree whose tags are in lower case and have no namespace."""
    text = xml.strip(b"\0 \t\r\n") if isinstance(xml, bytes) else xml.strip("\0 \t\r\n")
    if re.search("<!ENTITY", text.decode("latin-1").replace("\0", "") if isinstance(text, bytes) else text):
        raise InputError("has a header that declares XML entities. Write their text out in its place.")
    try:
        root = Xml.fromstring(text)
    except (Xml.ParseError, ValueError, LookupError) as error:
        if not isinstance(text, bytes) or text.isascii():
            raise InputError(f"has a header that is not valid XML ({error}). Correct it, or export it again.") from None
        # A name in an old code page is no reason to lose the scan.
        root = parse_xml(text.decode("utf-8-sig", errors="replace"))
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    return root


def parse_header(root: Xml.Element, encoding_index: int, notes: list[str]) -> Header:
    """Read the tree from `parse_xml`. Of its <encoding> elements, only that at `encoding_index` is used.

    What is wrong but does no harm is added to the `notes`.
    """
    encodings = root.findall("encoding")
    if encoding_index >= len(encodings):
        have = f"only {len(encodings)} <encoding>, but its lines refer to number {encoding_index} (from 0)"
        raise InputError(
            f"has {have if encodings else 'no <encoding>'} in its header. "
            "Add one, with <encodedSpace> giving the <matrixSize> and the <fieldOfView_mm>."
        )
    encoding = encodings[encoding_index]
    if (trajectory := (_text(encoding, "trajectory") or "cartesian").lower()) != "cartesian":
        raise InputError(f"has a {trajectory[:20]} <trajectory>. ulfd reads Cartesian scans only.")
    encoded = _space(encoding, "encodedSpace", None)
    limits = np.array([_limits(encoding, axis) for axis in (1, 2)])
    flagged = {name: why for why in ("saturated", "unstable") for name in _parameters(root, f"ulfd_channel_{why}")}
    first, second = (
        int(
            _positive(" ".join(_texts(encoding, f"parallelImaging/accelerationFactor/kspace_encoding_step_{axis}")))
            or 1
        )
        for axis in (1, 2)
    )
    return Header(
        encoded,
        _space(encoding, "reconSpace", encoded),
        limits,
        _channels(root),
        flagged,
        _sequence(root, notes),
        _parameters(root, WARNING),
        bool(_parameters(root, "ulfd_format")),
        tuple(1e-3 * time for text in _texts(root, "sequenceParameters/TE") if (time := _float(text)) is not None),
        _positive(" ".join(_parameters(root, STARTED))),
        _readout(root),
        (first, second),
        "".join(_texts(encoding, "parallelImaging/calibrationMode")).lower() in ("separate", "external"),
    )


def _readout(root: Xml.Element) -> ReadoutFacts:
    channels = {channel_key(name): name for name in _channels(root)}
    if unknown := [name for name in _parameters(root, REFERENCE) if channel_key(name) not in channels]:
        raise InputError(
            f"has {REFERENCE} = {unknown[0][:20]!r}, but no <coilLabel> of that name. Correct one of them."
        )
    return ReadoutFacts(
        [unit.lower() for unit in _parameters(root, UNIT)] == ["wb"],
        tuple(channels[channel_key(name)] for name in _parameters(root, REFERENCE)),
        _positive(" ".join(_parameters(root, TRANSIENT))),
    )


def _texts(parent: Xml.Element, path: str) -> list[str]:
    return [text for element in parent.iterfind(path.lower()) if (text := (element.text or "").strip())]


def _text(parent: Xml.Element, path: str) -> str | None:
    """The text of the element at `path`, or None. The element may be repeated, as long as it says the same."""
    texts = _texts(parent, path)
    if len({text.lower() if (number := _float(text)) is None else number for text in texts}) > 1:
        raise InputError(f"has <{path}> twice, as {texts[0][:20]!r} and {texts[-1][:20]!r}. Keep one.")
    return texts[0] if texts else None


def _float(text: str | None) -> float | None:
    with suppress(ValueError):
        if np.isfinite(value := float(text or "")):
            return value
    return None


def _number(parent: Xml.Element, path: str, is_whole: bool = False) -> float | None:
    if (text := _text(parent, path)) is None:
        return None
    value = _float(text)
    if value is None or abs(value) > 1e9 or (is_whole and not value.is_integer()):
        raise InputError(
            f"has <{path}> = {text[:20]!r}, which is not a {'whole ' * is_whole}number of any use. Correct it."
        )
    return value


def _space(encoding: Xml.Element, name: str, default: Space | None) -> Space:
    """Read the space of this `name`. What it leaves out is taken from `default`.

    Without a default, only the size along z and the field of view may be left out.
    """
    matrix, view = [], []
    for axis, letter in enumerate("xyz"):
        size = _number(encoding, path := f"{name}/matrixSize/{letter}", is_whole=True)
        side = _number(encoding, f"{name}/fieldOfView_mm/{letter}") or 0
        if not size and not default and letter != "z":
            raise InputError(f"has no <{path}> in its <encoding>, or has 0 there. Give the number of samples.")
        matrix.append(int(size or (default.matrix[axis] if default else 1)))
        view.append(side * 1e-3 if side > 0 else default.field_of_view[axis] if default and not size else 0.0)
        most = MAX_MATRIX * (MOST_OVERSAMPLING if letter == "x" and not default else 1)
        if not 1 <= matrix[-1] <= most:
            raise InputError(f"has <{path}> = {matrix[-1]}; each side must be 1 to {most}.")
    return Space(np.array(matrix), np.array(view))


def _limits(encoding: Xml.Element, axis: int) -> list[float]:
    """The minimum, maximum and centre of a step, or NaN where unset. Some writers say that with three zeros."""
    path = f"encodingLimits/kspace_encoding_step_{axis}"
    values = [_number(encoding, f"{path}/{key}", is_whole=True) for key in _LIMITS]
    if not any(values):
        return [np.nan] * 3
    # The format's counters have 16 bits and no sign, so a writer that counts from −n wraps round.
    return [np.nan if value is None else (value + 2**15) % 2**16 - 2**15 for value in values]


def _channels(root: Xml.Element) -> tuple[str, ...]:
    elements = root.findall("acquisitionsysteminformation/coillabel")
    if len(elements) > 2 * MAX_CHANNELS:
        raise InputError(f"has {len(elements)} <coilLabel> elements; there may be at most {MAX_CHANNELS} channels.")
    labels = [(_float(_text(label, "coilNumber")) or 0, _text(label, "coilName") or "") for label in elements]
    labels = list(dict.fromkeys(labels))
    # Some vendors' coil numbers are ids rather than places in the data.
    if sorted(number for number, _ in labels) in (list(range(len(labels))), list(range(1, len(labels) + 1))):
        labels.sort()
    return tuple(name for _, name in labels) if all(name for _, name in labels) else ()


def _parameters(root: Xml.Element, name: str) -> tuple[str, ...]:
    """The distinct values of the user parameters of this name, whatever their type."""
    named = (each for each in root.iterfind("userparameters/*") if name in map(str.lower, _texts(each, "name")))
    return tuple(dict.fromkeys(text for each in named for text in _texts(each, "value") or [""]))


def _sequence(root: Xml.Element, notes: list[str]) -> StatedSequence:
    """What the header states about the sequence. That excludes the dwell time, which each acquisition has itself."""
    strength = _positive(_text(root, "acquisitionSystemInformation/systemFieldStrength_T"))
    larmor = _positive(_text(root, "experimentalConditions/H1resonanceFrequency_Hz"))
    echo, times = "".join(_parameters(root, ECHO)).lower(), _parameters(root, ENCODING_TIME)
    time = _positive(" ".join(times))
    if echo and echo not in get_args(Echo):
        raise InputError(f"has {ECHO} = {echo[:20]!r}. Make it spin or gradient, or leave it out to have it fitted.")
    if times and not (time and ENCODING_TIMES[0] <= time <= ENCODING_TIMES[1]):
        raise InputError(f"has {ENCODING_TIME} = {' '.join(times)[:20]!r}. Give seconds, or leave it out.")
    return StatedSequence(
        larmor or (strength and strength * PROTON_HZ_PER_TESLA),
        None,
        cast(Echo, echo) or None,
        time,
        parse_preparations(_parameters(root, PREPARATIONS), notes),
        parse_parameters(_parameters(root, PARAMETERS), notes),
    )


def _positive(text: str | None) -> float | None:
    return value if (value := _float(text)) and value > 0 else None
