"""Simple IMIX: frames of 64, 594 and 1518 bytes at 7:4:1, in 256 flows."""

from trex.stl.api import STLStream, STLTXCont
from udp_streams import Profile, stream

MIX = {64: 7, 594: 4, 1518: 1}


def streams(direction: int) -> list[STLStream]:
    return [stream(direction, size, 256, STLTXCont(pps=share)) for size, share in MIX.items()]


def register() -> Profile:
    return Profile(streams)
