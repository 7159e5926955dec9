"""One flow of 1.5 Gbit/s (group 1) among 100 of 5 Mbit/s (group 2). Start it with `-m 1`."""

from trex.stl.api import STLStream, STLTXCont
from udp_streams import Profile, stream


def streams(direction: int) -> list[STLStream]:
    return [
        stream(direction, 1518, 1, STLTXCont(bps_L1=1.5e9), group=1),
        stream(direction, 1518, 100, STLTXCont(bps_L1=0.5e9), group=2),
    ]


def register() -> Profile:
    return Profile(streams)
