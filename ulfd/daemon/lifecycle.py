"""The rules of a scan's life: `step` takes its stored record and an event, and gives the next record and what to do.

Nothing here reads a file or a clock. The engine stores each record before it takes the actions, and every action can be
taken twice. So after a crash at any point, `Restarted` finds its way on from the record alone. docs/architecture.md
lists the transitions.
"""

from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from ulfd.daemon import conditions
from ulfd.daemon.clock import Moment
from ulfd.daemon.store.scan_record import JOURNAL, UNFINISHED, Frequency, ScanRecord
from ulfd.formats.checksums import Checksum

# Processing is given up after this many failures, or this many starts of which none came to an end.
MOST_FAILURES, MOST_ATTEMPTS = 3, 12


@dataclass(frozen=True)
class Begun:
    """A new scan's turn has come."""


@dataclass(frozen=True)
class Restarted:
    """The daemon has started and has found the scan unfinished.

    `obstacle` says why an interrupted acquisition may not go on, if it may not. `is_whole` says that the journal
    already holds every line.
    """

    obstacle: str | None = None
    is_whole: bool = False


@dataclass(frozen=True)
class Connected:
    """The hardware is ready, and the first shot is about to be fired at this `moment`.

    `readout` describes the readout's channels and samples. `array` names the stored array that those channels were
    matched with. It may exclude more channels than the array did when the scan was asked for.
    """

    readout: dict[str, Any]
    moment: Moment
    array: str


@dataclass(frozen=True)
class Counted:
    """The acquisition has stopped, with these `counts` of the shots that it kept and the trouble that it met."""

    counts: dict[str, int]


@dataclass(frozen=True)
class Noticed:
    """Something is wrong with the shots, and repeating them has not helped. The `warning` stays with the scan."""

    warning: str


@dataclass(frozen=True)
class Paused:
    """No more shots are fired until the scan is resumed, not even after a restart."""


@dataclass(frozen=True)
class Resumed:
    """The pause is over."""


@dataclass(frozen=True)
class FoundEmpty:
    """The first shots of a subject's scan show no signal, so that the others are not worth taking."""


@dataclass(frozen=True)
class Acquired:
    """The scan has all the shots that it needs. `inspected` says whether they were checked against each other."""

    inspected: bool = True


@dataclass(frozen=True)
class Interrupted:
    """The missing shots cannot be had, for the reason in `message`."""

    message: str


@dataclass(frozen=True)
class Aborted:
    """A client has asked for the scan to be stopped."""


@dataclass(frozen=True)
class Archived:
    """The shots have been written as an ISMRMRD file. This carries what the navigators showed, and any warnings.

    `shots` counts those of each kind that the journal held. `loss` says so if damage to it has cost any lines.
    """

    frequency: Frequency = field(default_factory=Frequency)
    warnings: tuple[str, ...] = ()
    shots: dict[str, int] = field(default_factory=dict)
    loss: str | None = None


@dataclass(frozen=True)
class Written:
    """The scan's file of this `name` is complete, and has this `checksum`."""

    name: str
    checksum: Checksum


@dataclass(frozen=True)
class JournalDamaged:
    """The journal was found to have changed since the acquisition ended."""


@dataclass(frozen=True)
class ArchiveLost:
    """The archive was found damaged or missing before it could be processed."""


@dataclass(frozen=True)
class Processed:
    """The calibration has been fitted, the image has been made, or the head has been looked for.

    `calibration_id` names the calibration that was made or used. `outcome` is its verdict, or the result of checking it
    against the subject's scan. `suspect` says that the image has warnings. `located` is the document of the
    head's pose, if one was found.
    """

    calibration_id: str | None
    outcome: str | None
    message: str
    suspect: bool = False
    located: dict[str, Any] | None = None


@dataclass(frozen=True)
class Failed:
    """The work under way could not be done, as when the disk is full or the worker process is lost."""

    message: str


Event = (
    Begun
    | Restarted
    | Connected
    | Counted
    | Noticed
    | Paused
    | Resumed
    | FoundEmpty
    | Acquired
    | Interrupted
    | Aborted
    | Archived
    | Written
    | JournalDamaged
    | ArchiveLost
    | Processed
    | Failed
)


class Work(Enum):
    """An action that takes long and ends in an event. It is always the last in its list of actions."""

    ACQUIRE = "acquire"
    ARCHIVE = "archive"
    PROCESS = "process"


@dataclass(frozen=True)
class Finding:
    """The action of passing on what the scan has shown, as an `event` for the scanner's conditions."""

    event: conditions.Event


@dataclass(frozen=True)
class Postpone:
    """The action of leaving the scan until the daemon's next start. Meanwhile clients see it as failed."""

    message: str


@dataclass(frozen=True)
class Deliver:
    """The action of publishing any image or pose, and deleting the journal, whose shots the archive holds."""


Action = Work | Finding | Postpone | Deliver
Step = tuple[ScanRecord, list[Action]]


def step(record: ScanRecord, event: Event, order: int) -> Step:
    """Apply an `event` to a scan's `record`, and return the next record and the actions to take.

    An event that means nothing in the record's state changes nothing. `order` is the place that the scan takes among
    the ended scans, should it end now.
    """
    match record.state, event:
        case state, _ if state not in UNFINISHED:
            return record, []
        case _, Written(name, checksum):
            return _with(record, checksums=record.checksums | {name: checksum}), []

        case "acquiring", Restarted(is_whole=True):
            return _with(record, state="acquired"), [Work.ARCHIVE]
        case "acquiring", Interrupted(message) | Restarted(obstacle=str(message)):
            stopped = _trouble(record, "incomplete", f"{record.id} has stopped: {message}")
            return _with(record, state="acquired", ending="incomplete", message=message), [stopped, Work.ARCHIVE]
        case "acquiring", FoundEmpty():
            empty = Finding(conditions.SignalSought(record.id, f"{record.id} was stopped early. {_EMPTY}"))
            ended = _with(record, state="acquired", ending="incomplete", outcome="empty", message=_EMPTY)
            return ended, [empty, Work.ARCHIVE]
        case "acquiring", Paused() | Resumed():
            return _with(record, paused=isinstance(event, Paused)), []
        case "acquiring", Begun() | Restarted():
            return record, [Work.ACQUIRE]
        case "acquiring", Connected(readout, moment, array):
            pins = record.pins and record.pins.model_copy(update={"array": array})
            return _with(record, readout=readout, created=moment.wall, began=moment, pins=pins), []
        case "acquiring", Counted(counts):
            return _with(record, counts=counts), []
        case "acquiring", Noticed(warning) if warning not in record.warnings:
            doubt = _trouble(record, "suspect", f"{record.id}: {warning}")
            return _with(record, warnings=(*record.warnings, warning)), [doubt]
        case "acquiring", Acquired(inspected):
            taken = Finding(conditions.ShotsTaken(record.id))
            return _with(record, state="acquired", inspected=inspected), [taken, Work.ARCHIVE]

        case "acquiring" | "acquired", Aborted():
            aborted = record if record.ending else _with(record, ending="aborted", message=_ABORTED)
            return _with(aborted, state="acquired"), [Work.ARCHIVE]
        case "acquiring" | "acquired", Failed(message):
            return record, postponed(record, message)

        case "acquired", JournalDamaged():
            return _with(record, damaged=(JOURNAL,)), []
        case "acquired", Restarted():
            return record, [Work.ARCHIVE]
        case "acquired", Archived(frequency, warnings, shots, loss):
            record = _with(record, frequency=frequency, larmor_drift_hz=frequency.largest_offset, warnings=warnings)
            record = _with(record, counts=record.counts | shots)
            if loss:
                message, state = f"{record.message} {loss}".strip(), record.ending or "incomplete"
                lost = _trouble(record, "incomplete", f"{record.id} is kept, but incomplete. {loss}")
                return _with(record, state=state, ending=None, message=message, order=order), [lost]
            if record.ending:
                stored = [_what_is_stored(record)] * (record.ending == "incomplete" and record.outcome != "empty")
                return _with(record, state=record.ending, ending=None, order=order), [*_of_navigators(record), *stored]
            return _with(record, state="archived", attempts=1), [*_of_navigators(record), Work.PROCESS]

        case "archived", Begun():
            return record, [Work.PROCESS]
        case "archived", Restarted() if record.attempts < MOST_ATTEMPTS:
            return _with(record, attempts=record.attempts + 1), [Work.PROCESS]
        case "archived", Restarted():
            return _given_up(record, f"ulfd stopped {record.attempts} times while processing it.", order)
        case "archived", ArchiveLost() if record.failures + 1 < MOST_FAILURES:
            return _with(record, state="acquired", failures=record.failures + 1), [Work.ARCHIVE]
        case "archived", ArchiveLost():
            return _given_up(record, "Its scan.mrd keeps being damaged. Check the disk.", order)
        case "archived", Failed(message) if record.failures + 1 < MOST_FAILURES:
            return _with(record, failures=record.failures + 1), postponed(record, message)
        case "archived", Failed(message):
            return _given_up(_with(record, failures=record.failures + 1), message, order)
        case "archived", Aborted():
            return _with(record, state="aborted", message=_ABORTED, order=order), []
        case "archived", Processed(calibration_id, outcome, message, suspect, located):
            done = _with(record, state="done", calibration_id=calibration_id, outcome=outcome, message=message)
            checksums = {name: checksum for name, checksum in record.checksums.items() if name != JOURNAL}
            done = _with(done, order=order, suspect=suspect, located=located, checksums=checksums, damaged=())
            is_sound = outcome == "accepted" or (record.kind == "subject" and not suspect and outcome != "drifted")
            finished = Finding(conditions.Finished(record.created, is_sound, record.request is not None))
            # Old shots say nothing of how the scanner is now.
            return done, [*[finished] * (not record.reprocesses), Deliver()]
    return record, []


_ABORTED = "It was aborted on request."
_EMPTY = "Its first shots show no signal, so the helmet seems to be empty."


def _with(record: ScanRecord, **changes: Any) -> ScanRecord:
    return record.model_copy(update=changes)


def postponed(record: ScanRecord, message: str) -> list[Action]:
    """The actions that put a scan off until the next start, after a failure that `message` describes."""
    message = f"{message} What was acquired is kept, and ulfd takes it up again at its next start."
    return [_trouble(record, "postponed", f"{record.id} failed: {message}"), Postpone(message)]


def _given_up(record: ScanRecord, message: str, order: int) -> Step:
    message = f"{message} It will not be tried again; its scan.mrd is kept, for the commands that work on files."
    failure = _trouble(record, "failed", f"{record.id} failed: {message}")
    return _with(record, state="failed", message=message, order=order), [failure]


def _trouble(record: ScanRecord, kind: conditions.TroubleKind, cause: str) -> Finding:
    return Finding(conditions.Trouble(kind, cause, record.id))


def _what_is_stored(record: ScanRecord) -> Finding:
    """Only now that the archive has been written is it said that anything is stored."""
    lines = record.counts.get("line", 0)
    kept = f"{lines} of its {record.planned} lines are stored." if lines else "It has no lines."
    return _trouble(record, "incomplete", f"{record.id} is incomplete: {record.message} {kept}")


def _of_navigators(record: ScanRecord) -> list[Action]:
    """What the navigators have shown of the signal and its frequency."""
    frequency = record.frequency or Frequency()
    if frequency.measured_hz:
        advice = frequency.advice and f"{record.id}: {frequency.advice}"
        return [Finding(conditions.SignalSought(record.id)), Finding(conditions.FrequencyMeasured(record.id, advice))]
    # In any other scan, weak navigators are a sign of some graver trouble, which is told instead.
    if frequency.warning and record.kind == "subject" and not record.ending:
        return [Finding(conditions.FrequencyMeasured(record.id, f"{record.id}: {frequency.warning}"))]
    return []
