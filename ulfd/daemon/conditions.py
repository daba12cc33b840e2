"""What is wrong with the scanner now, as a set of *conditions*.

A condition begins with an event that shows a fault, and ends only with an event that shows the fault to be gone. So an
abort, a rollback, a restart or an acknowledgement ends none. `after` has all the rules, and reads no file and no clock.
docs/conditions.md lists the kinds.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from ulfd.errors import name_some

# Under a fault no subject should be scanned. A warning needs attention, but does not stand in the way.
Severity = Literal["fault", "warning"]
# What has looked at the channels. Each of these sees every fault that those before it see.
ChannelTest = Literal["noise shots", "quick check", "fit"]
TroubleKind = Literal["incomplete", "suspect", "postponed", "failed", "worker", "damaged"]

_MOST_FINDINGS = 4


@dataclass(frozen=True)
class Kind:
    """What all conditions of one kind share.

    `ends` says in words what ends them. `alarm` is their kind in the status's `alarm` field, and is None for those
    that have another field there. A kind that `lasts` is a state of the scanner. Finding it again is then no news, so
    the condition keeps its time and its acknowledgement.
    """

    severity: Severity
    alarm: str | None
    remedy: str
    ends: str
    lasts: bool = False


# The gravest come first. Among the warnings, a cause comes before the trouble that it usually leads to.
KINDS = {
    "hardware": Kind(
        "fault",
        None,
        "Check that the sequence controller and the readout run, and that their addresses are the configuration's.",
        "both devices are ready",
        lasts=True,
    ),
    "drift": Kind(
        "fault",
        "drift",
        "Calibrate again before the next subject, and do not rely on that image's coordinates.",
        "a new calibration is accepted, or a scan shows that the one in force holds",
        lasts=True,
    ),
    "uncalibrated": Kind(
        "fault", None, "Put the phantom in the helmet, and calibrate.", "a calibration is in force", lasts=True
    ),
    "frequency": Kind(
        "warning",
        "frequency",
        "Bring B0 and sequence.b0 into line. Then run a quick check, with the phantom or a head in the helmet.",
        "a scan or a quick check finds the Larmor frequency near the nominal one",
        lasts=True,
    ),
    "signal": Kind(
        "warning",
        "incomplete",
        "Put the subject or the phantom in the helmet. If one is there, check the polarising coil.",
        "a scan or a quick check finds a signal",
    ),
    "room": Kind(
        "warning",
        "inconsistent",
        "Remove that source of interference, and run a quick check.",
        "a scan or a quick check finds that the room costs less than half of the SNR",
        lasts=True,
    ),
    "damaged": Kind(
        "warning",
        "damaged",
        "Check the disk that holds the store, and your backup of it.",
        "a later scan that somebody has asked for is stored, or the check of the store at the next start finds nothing",
    ),
    "postponed": Kind(
        "warning",
        "failed",
        "Mend the cause, and restart the daemon. Its log has the details.",
        "the daemon starts, and takes the scan up again",
    ),
    "failed": Kind("warning", "failed", "Read the daemon's log, and try again.", "a later scan is finished"),
    "rejected": Kind(
        "warning",
        "rejected",
        "Mend the cause, and calibrate again. A rejected calibration replaces nothing.",
        "a calibration is accepted, or a scan shows that the one in force holds",
    ),
    "incomplete": Kind(
        "warning", "incomplete", "Check the hardware, and try again.", "a later scan gets all of its shots"
    ),
    "suspect": Kind(
        "warning",
        "inconsistent",
        "Check the trigger, and that the subject keeps still. Then scan again.",
        "a later scan gives a sound image or an accepted calibration",
    ),
    "worker": Kind(
        "warning",
        "worker",
        "If it happens again, check the computer's memory.",
        "a later scan is finished without losing the worker",
    ),
    "stale": Kind(
        "warning",
        None,
        "Put the phantom in the helmet, and calibrate again.",
        "the calibration in force is no longer stale",
        lasts=True,
    ),
    "channels": Kind(
        "warning",
        None,
        "Retune or heat those SQUIDs, and check their cables. List one that cannot be mended under array.exclude.",
        "each of them is excluded, or is found working by a test that could have seen its fault",
        lasts=True,
    ),
}
# These say something of one array under one sequence, and nothing of another.
_OF_THE_SETUP = ("drift", "frequency", "rejected", "suspect", "stale", "uncalibrated")


@dataclass(frozen=True)
class FaultyChannel:
    """A channel's name, the `reason` and `detail` of its fault, and the simplest `test` that is able to see that."""

    channel: str
    reason: str
    detail: str
    test: ChannelTest


@dataclass(frozen=True)
class Condition:
    """One thing that is wrong. There is at most one of each `kind`.

    cause:         what was found, in whole sentences
    time:          the Unix time at which it was found
    source:        the id of the scan, calibration or quick check that showed it, if there is one
    acknowledged:  the Unix time at which somebody said that they had seen it, and `acknowledged_by` their name
    findings:      the parts of the cause, for the kinds that collect several
    channels:      the faulty channels, for the kind "channels"
    """

    kind: str
    cause: str
    time: float
    source: str | None = None
    acknowledged: float | None = None
    acknowledged_by: str = ""
    findings: tuple[str, ...] = ()
    channels: tuple[FaultyChannel, ...] = ()


# The conditions that stand, by their kinds, with the gravest first.
Conditions = Mapping[str, Condition]


@dataclass(frozen=True)
class Started:
    """The daemon has started with these `channels`. `is_same_setup` compares its array and sequence with the last's."""

    channels: Collection[str]
    is_same_setup: bool = True


@dataclass(frozen=True)
class HardwareSeen:
    """The devices are ready, or else `problem` says why they are not."""

    problem: str | None


@dataclass(frozen=True)
class InForce:
    """The calibration in force is this one, or None. `stale` says why it should be repeated, if it should."""

    calibration: str | None
    stale: str | None = None


@dataclass(frozen=True)
class SignalSought:
    """The shots of `source` show a signal, or else `problem` says that they do not."""

    source: str
    problem: str | None = None


@dataclass(frozen=True)
class FrequencyMeasured:
    """The navigators of `source` show the Larmor frequency near the nominal one, or else there is a `problem`."""

    source: str
    problem: str | None = None


@dataclass(frozen=True)
class RoomSurveyed:
    """The shots of `source` have been searched for interference. There is a `problem` if that ruins an image."""

    source: str
    problem: str | None = None


@dataclass(frozen=True)
class ChannelsTested:
    """A `test` has found these `faults`, as `channel`, `reason` and `detail`.

    If the test `clears` the other channels, they have passed it. A fit that failed proves nothing of them.
    """

    source: str
    test: ChannelTest
    faults: Collection[Mapping[str, str]]
    clears: bool = True


@dataclass(frozen=True)
class Calibrated:
    """A new `calibration` has been put in force; or, if there are `reasons`, it has been rejected for those."""

    calibration: str
    reasons: tuple[str, ...] = ()


@dataclass(frozen=True)
class Verified:
    """The scan `source` shows that the calibration in force holds; or else `drift` says how far it is off."""

    source: str
    drift: str | None = None


@dataclass(frozen=True)
class Trouble:
    """Something has gone wrong with one piece of work, which is usually the scan `source`."""

    kind: TroubleKind
    cause: str
    source: str | None = None


@dataclass(frozen=True)
class ShotsTaken:
    """The scan or quick check `source` has got all of its shots."""

    source: str
    is_scan: bool = True


@dataclass(frozen=True)
class Finished:
    """A new scan that `began` at this Unix time has been stored and processed.

    It `is_sound` if it gave an image without warnings or an accepted calibration. It `is_requested` unless the daemon
    began it by itself, in which case nobody may have been there to see what went before.
    """

    began: float
    is_sound: bool
    is_requested: bool = True


@dataclass(frozen=True)
class StoreChecked:
    """Every file of the store has been checked since the Unix time `began`."""

    began: float


@dataclass(frozen=True)
class Acknowledged:
    """Somebody has seen the condition of this `kind`."""

    kind: str
    by: str = ""


Event = (
    Started
    | HardwareSeen
    | InForce
    | SignalSought
    | FrequencyMeasured
    | RoomSurveyed
    | ChannelsTested
    | Calibrated
    | Verified
    | Trouble
    | ShotsTaken
    | Finished
    | StoreChecked
    | Acknowledged
)


def is_own_trouble(event: Event) -> bool:
    """Whether the event tells of a scan that went wrong, which stays true however old its shots are."""
    return isinstance(event, Trouble) or (isinstance(event, Calibrated) and bool(event.reasons))


def after(conditions: Conditions, event: Event, now: float) -> Conditions:
    """The conditions that stand once an `event` has happened at the Unix time `now`.

    An event may be given twice, as happens when work is done again after a crash.
    """

    def begun(kind: str, cause: str | None, source: str | None = None) -> dict[str, Condition | None]:
        return {kind: None if cause is None else _found(conditions.get(kind), Condition(kind, cause, now, source))}

    def ended(*kinds: str, before: float = float("inf")) -> dict[str, Condition | None]:
        return {kind: None for kind in kinds if kind in conditions and conditions[kind].time < before}

    changes: dict[str, Condition | None] = {}
    match event:
        case Started(channels, is_same_setup):
            changes = ended("postponed", *(() if is_same_setup else _OF_THE_SETUP))
            kept = tuple(each for each in _faulty(conditions) if each.channel in channels)
            changes |= _channel_condition(conditions, kept, None, now)
        case HardwareSeen(problem):
            changes = begun("hardware", problem and f"{problem[0].upper()}{problem[1:].rstrip('.')}.")
        case InForce(None):
            changes = begun("uncalibrated", "No calibration is in force, so an image would have no coordinates.")
            changes |= ended("stale")
        case InForce(calibration, stale):
            # A drift makes the calibration stale too, and need not be told twice.
            is_told = "drift" in conditions or not stale
            changes = ended("uncalibrated") | begun("stale", None if is_told else f"{calibration} is stale: {stale}.")
        case SignalSought(source, problem):
            changes = begun("signal", problem, source)
        case FrequencyMeasured(source, problem):
            changes = begun("frequency", problem, source)
        case RoomSurveyed(source, problem):
            changes = begun("room", problem, source)
        case ChannelsTested():
            changes = _channel_condition(conditions, _still_faulty(conditions, event), event.source, now)
        case Calibrated(_, ()):
            changes = ended("drift", "rejected")
        case Calibrated(calibration, reasons):
            changes = begun("rejected", f"{calibration} was rejected. {' '.join(reasons)}", calibration)
        case Verified(_, None):
            changes = ended("drift", "rejected")
        case Verified(source, drift):
            changes = begun("drift", drift, source)
        case Trouble("damaged" | "postponed" as kind, cause, source):
            changes = {kind: _collected(conditions.get(kind), Condition(kind, cause, now, source))}
        case Trouble(trouble, cause, source):
            changes = begun(trouble, cause, source)
        case ShotsTaken(source, is_scan):
            # A quick check keeps shots that a scan would refuse, so it speaks only for earlier checks.
            stopped = conditions["incomplete"].source or "" if "incomplete" in conditions else ""
            changes = ended("incomplete") if is_scan or stopped.startswith("check") else {}
        case Finished(began, is_sound, is_requested):
            changes = ended("failed", *["suspect"] * is_sound)
            changes |= ended("worker", *["damaged"] * is_requested, before=began)
        case StoreChecked(began):
            changes = ended("damaged", before=began)
        case Acknowledged(seen, by) if seen in conditions and conditions[seen].acknowledged is None:
            changes = {seen: replace(conditions[seen], acknowledged=now, acknowledged_by=by)}
    standing = {**conditions, **changes}
    return {kind: condition for kind in KINDS if (condition := standing.get(kind))}


def _found(earlier: Condition | None, found: Condition) -> Condition:
    """A condition that is `found` where an `earlier` one of its kind may stand. It is new unless it is the same."""
    if earlier and (KINDS[found.kind].lasts or (found.source and found.source == earlier.source)):
        return replace(earlier, cause=found.cause, source=found.source)
    return found


def _collected(earlier: Condition | None, found: Condition) -> Condition:
    """A new condition that repeats the last few findings of the `earlier` one, since those still stand too."""
    findings = (*(each for each in (earlier.findings if earlier else ()) if each != found.cause), found.cause)
    more = ["The log has earlier findings."] * (len(findings) > _MOST_FINDINGS)
    cause = " ".join([*more, *findings[-_MOST_FINDINGS:]])
    return replace(found, cause=cause, findings=findings[-_MOST_FINDINGS - 1 :])


def _faulty(conditions: Conditions) -> tuple[FaultyChannel, ...]:
    return conditions["channels"].channels if "channels" in conditions else ()


def _still_faulty(conditions: Conditions, event: ChannelsTested) -> tuple[FaultyChannel, ...]:
    """The faults that the test has found, and the earlier ones that it could not have seen."""
    order: tuple[ChannelTest, ...] = ("noise shots", "quick check", "fit")
    seen = order[: order.index(event.test) + 1] if event.clears else ()
    known = {each.channel: each for each in _faulty(conditions)}
    faults = {name: each for name, each in known.items() if each.test not in seen}
    simplest = {"noisy": order[0], "saturated": order[1], "unstable": order[1]}
    for fault in event.faults:
        # A channel may be dead to the signal and still have its usual noise, which only a fit can tell.
        test = min(simplest.get(fault["reason"], event.test), event.test, key=order.index)
        if (same := known.get(fault["channel"])) and same.reason == fault["reason"]:
            test = min(test, same.test, key=order.index)
        earlier = faults.get(fault["channel"])
        # A simple fault must not hide one that only a better test could clear.
        if earlier is None or order.index(test) >= order.index(earlier.test):
            faults[fault["channel"]] = FaultyChannel(fault["channel"], fault["reason"], fault["detail"], test)
    return tuple(faults[name] for name in sorted(faults))


def _channel_condition(
    conditions: Conditions, faults: tuple[FaultyChannel, ...], source: str | None, now: float
) -> dict[str, Condition | None]:
    """The condition for these `faults`. It is a new one if it names a further channel."""
    if not faults:
        return {"channels": None}
    named = name_some(f"{each.channel} ({each.reason})" for each in faults)
    count, them = ("One channel is", "it") if len(faults) == 1 else (f"{len(faults)} channels are", "them")
    cause = f"{count} faulty: {named}. Fits leave {them} out."
    if {each.channel for each in faults} - {each.channel for each in _faulty(conditions)}:
        return {"channels": Condition("channels", cause, now, source, channels=faults)}
    return {"channels": replace(conditions["channels"], cause=cause, channels=faults)}
