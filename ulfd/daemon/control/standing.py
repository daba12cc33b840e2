"""The conditions that stand now: kept in the store's conditions.json, logged, and published whenever they change."""

import json
import logging
import threading
import time
from collections.abc import Callable
from typing import Literal

from pydantic import BaseModel

from ulfd.daemon.conditions import KINDS, ChannelsTested, Condition, Conditions, Event, Started, Verified, after
from ulfd.daemon.store.copies import Document, is_stored, put_both_aside
from ulfd.daemon.store.folder import Store
from ulfd.formats.atomic import WriteError
from ulfd.formats.checksums import Damaged
from ulfd.remote.messages import Json

log = logging.getLogger("ulfd")

FILE_NAME = "conditions.json"


class _Stored(BaseModel):
    """The content of conditions.json. `setup` names the array and the sequence of the daemon that wrote it."""

    format: Literal["ulfd-conditions"] = "ulfd-conditions"
    version: Literal[1] = 1
    setup: str
    conditions: tuple[Condition, ...]


class Standing:
    """Holds the `conditions` of a daemon on this `store`. Both of the daemon's threads may call `observe`.

    `publish` takes a topic and a message. `conditions` is replaced whole, so readers need no lock.
    """

    def __init__(self, store: Store, publish: Callable[[str, Json], None]) -> None:
        self._store, self._publish = store, publish
        self._file, self._lock = Document(store.root / FILE_NAME), threading.Lock()
        self._may_write = True
        self._written = stored = self._read()
        self.conditions: Conditions = {each.kind: each for each in stored.conditions} if stored else {}
        if stored is None and (in_force := store.in_force):
            # This is all that a store without the file, such as one of an earlier release, knows of its conditions.
            if in_force.stale and " a drift" in in_force.stale:
                self.observe(Verified(in_force.stale.split()[0], f"{in_force.id} is stale: {in_force.stale}."))
            self.observe(ChannelsTested(in_force.id, "fit", store.calibrations[in_force.id]["channel_faults"]))
        self.observe(Started(store.channels, stored is None or store.is_ours(stored.setup)))

    def _read(self) -> _Stored | None:
        if not is_stored(self._file.path):
            return None
        self._may_write = False
        with self._store.unless_unreadable(FILE_NAME):
            try:
                self._file.check(_Stored.model_validate, self._store.report)
                stored = self._file.read(_Stored.model_validate)
            except Damaged:
                lost = "The conditions that stood before this start are lost. Run a quick check, and calibrate."
                self._store.report(f"{put_both_aside(self._file.path)} {lost}")
                stored = None
            self._may_write = True
            return stored
        return None

    def observe(self, event: Event) -> None:
        """Bring the conditions up to date with an event. Then store them, and tell of whatever has changed."""
        with self._lock:
            before, self.conditions = self.conditions, after(self.conditions, event, time.time())
            self._write()
            if self.conditions != before:
                self._tell(before)

    def _write(self) -> None:
        """A write that failed is tried again at the next event, of which each status is one."""
        # Each start looks for the hardware anew.
        kept = tuple(each for each in self.conditions.values() if each.kind != "hardware")
        if self._written and (self._written.setup, self._written.conditions) == (self._store.setup, kept):
            return
        stored = _Stored(setup=self._store.setup, conditions=kept)
        try:
            if self._may_write:
                self._file.write(json.loads(stored.model_dump_json()))
            self._written = stored
        except WriteError:
            # A full disk must not keep the operator from seeing the conditions, least of all that one.
            self._written = None

    def _tell(self, before: Conditions) -> None:
        for kind in before.keys() - self.conditions.keys():
            log.info("the condition '%s' has ended", kind)
        for kind, condition in self.conditions.items():
            earlier = before.get(kind)
            if earlier and (earlier.cause, earlier.time) == (condition.cause, condition.time):
                continue
            news = condition.findings[-1] if condition.findings else condition.cause
            if KINDS[kind].alarm:
                log.error("%s", news)
                self._publish("alarm", _as_alarm(condition))
            # The link logs its own trouble.
            elif kind != "hardware":
                log.warning("%s", news)
        self._publish("conditions", {"conditions": documents(self.conditions)})


def documents(conditions: Conditions) -> list[Json]:
    """The conditions as clients are told them, with the gravest first."""
    return [
        {
            "id": each.kind,
            "severity": KINDS[each.kind].severity,
            "cause": each.cause,
            "remedy": KINDS[each.kind].remedy,
            "ends": f"It ends when {KINDS[each.kind].ends}.",
            "time": each.time,
            "source": each.source,
            "acknowledged": each.acknowledged and {"time": each.acknowledged, "by": each.acknowledged_by},
        }
        for each in conditions.values()
    ]


def alarm(conditions: Conditions) -> Json | None:
    """The status's `alarm`, which is the gravest of the conditions that have no other field in the status."""
    return next((_as_alarm(each) for each in conditions.values() if KINDS[each.kind].alarm), None)


def channel_faults(conditions: Conditions) -> list[Json]:
    """The status's `channel_faults`."""
    faults = conditions["channels"].channels if "channels" in conditions else ()
    return [{"channel": each.channel, "reason": each.reason, "detail": each.detail} for each in faults]


def _as_alarm(condition: Condition) -> Json:
    return {"kind": KINDS[condition.kind].alarm, "message": condition.cause, "time": condition.time}
