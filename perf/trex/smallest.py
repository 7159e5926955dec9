"""64-byte frames, in 256 flows so that RSS spreads them."""

from trex.stl.api import STLStream, STLTXCont
from udp_streams import Profile, stream


def streams(direction: int) -> list[STLStream]:
    return [stream(direction, 64, 256, STLTXCont(pps=1))]


def register() -> Profile:
    return Profile(streams)
