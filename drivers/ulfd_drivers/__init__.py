"""The hardware protocol of docs/protocol.md, and both of its ends. It needs nothing else of ulfd."""

from ulfd_drivers.device import DeviceServer
from ulfd_drivers.protocol import PROTOCOL_VERSION, ProtocolError

__all__ = ["PROTOCOL_VERSION", "DeviceServer", "ProtocolError"]
