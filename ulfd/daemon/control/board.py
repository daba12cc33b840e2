"""Where the engine thread leaves the status, and the messages to publish, for the control thread."""

import queue
import time
from functools import partial
from pathlib import Path

from ulfd.compat.former_wires import STALE_REASON
from ulfd.daemon import clock
from ulfd.daemon.conditions import Conditions, Event, Trouble, TroubleKind, is_own_trouble
from ulfd.daemon.config import Config
from ulfd.daemon.control.standing import Standing
from ulfd.daemon.store.folder import Store
from ulfd.daemon.store.scan_record import ScanRecord
from ulfd.daemon.worker.messages import HeadPose
from ulfd.formats.results.image_file import read_image
from ulfd.remote.messages import Json


def image_message(path: Path) -> tuple[Json, bytes]:
    """A stored image as clients are sent it: its description, and its voxels as float32."""
    data, description = read_image(path)
    return description, data.tobytes()


class Board:
    """The latest conditions, progress, pose, preview, noise, room and quick check, as docs/subscribing.md has them.

    `events` holds the messages that wait to be published, as topic, body and payload. The other attributes are replaced
    whole and never changed in place, so that readers need no lock.
    """

    def __init__(self, config: Config, store: Store) -> None:
        self._config, self._store = config, store
        self.events: queue.SimpleQueue[tuple[str, Json, bytes | None]] = queue.SimpleQueue()
        self.progress: Json | None = None
        self.pose: Json | None = None
        self.preview: tuple[Json, bytes] | None = None
        self.noise: tuple[Json, bytes] | None = None
        self.check: Json | None = None
        self.room: Json | None = None
        self._standing = Standing(store, self.publish)
        store.report_to(partial(self.report, "damaged"))
        if store.chosen and store.chosen.id not in store.origins:
            self.miss_calibration(store.chosen.id)

    @property
    def conditions(self) -> Conditions:
        """What is wrong now."""
        return self._standing.conditions

    def observe(self, *events: Event) -> None:
        """Bring the conditions up to date with what has just been found."""
        for event in events:
            self._standing.observe(event)

    def learn_from(self, record: ScanRecord, *events: Event) -> None:
        """Do the same for what a scan has shown. Of one that others have overtaken, only its own trouble counts."""
        is_latest = self._store.is_latest(record)
        self.observe(*(event for event in events if is_latest or is_own_trouble(event)))

    def report(self, kind: TroubleKind, cause: str) -> None:
        """Begin a condition that no one scan has shown."""
        self.observe(Trouble(kind, cause))

    def miss_calibration(self, identity: str) -> None:
        """Report that the calibration which should be in force cannot be had."""
        missing = f"{identity} was in force, but its folder in {self._store.root} is gone or damaged."
        self.report("damaged", f"{missing} Put it back and restart, roll back, or calibrate again.")

    def publish(self, topic: str, body: Json, payload: bytes | None = None) -> None:
        """Queue a message for all subscribers. `payload` is its binary frame, if it has one."""
        self.events.put((topic, body, payload))

    def show_pose(self, scan_id: str, pose: HeadPose) -> None:
        """Publish the head's latest pose and show it in the status, if one was found."""
        if pose.transform:
            self.pose = {"scan_id": scan_id, **pose.model_dump()}
            self.publish("pose", self.pose)

    def show_room(self, source: str, room: Json | None) -> None:
        """Show in the status what the scan or check with the id `source` has found in the room, without the spectra."""
        if room:
            brief = {key: value for key, value in room.items() if key not in ("frequencies_hz", "before", "after")}
            self.room = {"source": source, "time": time.time(), **brief}

    def finish_check(self, result: Json) -> None:
        """Publish a quick check's result, and show it in the status unless a newer check has begun."""
        self.show_room(result["id"], result.get("room"))
        if self.check and self.check["id"] == result["id"]:
            self.check = result
        self.publish("check", result)

    def calibration(self) -> Json | None:
        """Describe the calibration in force, if any: its age, why it is in force, and the reason to repeat it if it is
        stale.
        """
        in_force = self._store.in_force
        # The other thread may take a damaged one off the list at any moment.
        if in_force is None or (entry := self._store.calibrations.get(in_force.id)) is None:
            return None
        age, stale = entry["acquired"].until(clock.now()), in_force.stale
        if not stale and entry["setup"] == self._store.former_setup:
            stale = STALE_REASON
        if not stale and age > self._config.calibration.max_age:
            stale = "it is older than calibration.max_age"
        known = {key: entry[key] for key in ("id", "created", "predicted_error_m")}
        return known | {"age_s": age, "why": in_force.why, "stale": stale}

    def announce_calibration(self) -> None:
        """Publish the calibration in force, with its document."""
        if current := self.calibration():
            self.publish("calibration", current, self._store.calibration_payload(current["id"]))
