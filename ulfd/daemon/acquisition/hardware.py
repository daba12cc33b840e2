"""Staying connected to the two devices: the sequence controller, which fires shots, and the readout, which records
them.
"""

import json
import logging
import secrets
import time
from collections.abc import Callable
from typing import Any

from ulfd.daemon.acquisition.receiver import Receiver, with_references
from ulfd.daemon.config import Config, SequenceSettings
from ulfd.errors import InputError
from ulfd.sensors.array import SensorArray
from ulfd.signal.sequence import StatedSequence
from ulfd_drivers.devices import Devices
from ulfd_drivers.link import DeviceError, LinkError, Timeouts
from ulfd_drivers.protocol import PreparationOffer

log = logging.getLogger("ulfd")

TROUBLE = (LinkError, DeviceError, InputError)
_PAUSE_AFTER_REFUSAL = 2.0


def _for_controller(stated: StatedSequence) -> dict[str, Any]:
    """The fields of the message `configure` that only the controller needs."""
    return {"preparations": tuple(each.document() for each in stated.preparations), "parameters": stated.parameters}


class Hardware:
    """The connection to both devices, which is made again whenever it is lost.

    `devices` drives them both, and is None while they are not connected. `problem` says what is wrong, if anything.
    `receiver` demodulates the records of the readout that was last seen. `most_echoes` is the longest echo train that
    the devices offer, and `preparations` is the controller's offer of those; both are None until the devices have been
    seen. `interrupt` is called during every wait, and may raise to end it.
    """

    def __init__(self, config: Config, array: SensorArray, interrupt: Callable[[], None]) -> None:
        self._config, self.array, self._interrupt = config, array, interrupt
        self.devices: Devices | None = None
        self.receiver: Receiver | None = None
        self.problem: str | None = "connecting to the controller and the readout"
        self.most_echoes: int | None = None
        self.preparations: PreparationOffer | None = None
        self._sequence, self._retry_at = config.sequence, 0.0
        self._for_controller = _for_controller(config.sequence.stated)

    def use(self, sequence: SequenceSettings, stated: StatedSequence | None = None) -> None:
        """Have the devices configured for this sequence from the next `connect` on.

        The controller also gets the preparations and the parameters that are `stated`.
        """
        extras = _for_controller(stated or sequence.stated)
        # As JSON, so that 1, 1.0 and true are different parameters.
        if (vars(sequence), json.dumps(extras)) != (vars(self._sequence), json.dumps(self._for_controller)):
            self.close()
            self._sequence, self._for_controller, self._retry_at = sequence, extras, 0.0

    @property
    def refusal(self) -> str | None:
        """Why the controller that was last seen cannot play the preparations in use, if it cannot."""
        return self.preparations.refusal(self._for_controller["preparations"]) if self.preparations else None

    def connect(self) -> bool:
        """Make one attempt to connect and configure the devices, unless that is done. Return whether they are ready."""
        if self.devices:
            return True
        self._interrupt()
        if time.monotonic() < self._retry_at:
            time.sleep(0.05)
            return False
        settings = self._config.hardware
        timeouts = Timeouts(settings.silence_timeout, settings.ready_timeout)
        devices = Devices(settings.controller, settings.readout, timeouts, self._interrupt)
        try:
            readout = with_references(devices.handshake(), settings.references)
            self.most_echoes, self.preparations = devices.most_echoes, devices.preparations
            if self.refusal:
                raise DeviceError(self.refusal)
            if self._sequence.echoes > devices.most_echoes:
                raise DeviceError(f"the devices offer {devices.most_echoes} echoes a shot. Lower `echoes` to that")
            if self.receiver is None or (readout, self._sequence) != (self.receiver.readout, self.receiver.sequence):
                self.receiver = Receiver(readout, self._sequence, settings.mains, self.array)
            # Configuring working devices for another sequence is no problem.
            self.problem = self.problem and "waiting for the controller and the readout to get ready"
            message = self.receiver.configure_message(secrets.randbits(31))
            devices.configure(message.model_copy(update=self._for_controller))
        except BaseException as error:
            devices.close()
            if not isinstance(error, TROUBLE):
                raise
            self.lost(error)
            return False
        self.devices, self.problem = devices, None
        log.info("hardware ready: %d channels of %s samples", len(readout.channels), readout.sample_type)
        return True

    def idle(self) -> None:
        """Wait for a moment, and meanwhile keep the heartbeats with the devices going."""
        if self.devices is None:
            self._interrupt()
            time.sleep(0.02)
            return
        try:
            list(self.devices.poll(0.02))
        except TROUBLE as error:
            self.lost(error)

    def lost(self, error: BaseException) -> None:
        """Close the connection after this `error`, and put the error in `problem` for the operator."""
        self.close()
        cause = " ".join(str(error).split()).rstrip(".")
        remedy = ". Check that it runs and is connected" if isinstance(error, LinkError) else ""
        problem = f"{cause}{remedy}. Retrying."
        if problem != self.problem:
            log.warning("%s", problem)
        self.problem = problem
        self._retry_at = 0 if isinstance(error, LinkError) else time.monotonic() + _PAUSE_AFTER_REFUSAL

    def close(self) -> None:
        """Stop the queued shots and disconnect, if connected."""
        if self.devices:
            self.devices.stop()
            self.devices.close()
        self.devices = None
