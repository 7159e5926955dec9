"""64-byte frames in 10,000 flows."""

from trex.stl.api import STLStream, STLTXCont
from udp_streams import Profile, stream


def streams(direction: int) -> list[STLStream]:
    return [stream(direction, 64, 10_000, STLTXCont(pps=1))]


def register() -> Profile:
    return Profile(streams)
