"""What the profiles share: UDP streams between 16.0.0.0/8 and 48.0.0.0/8."""

from __future__ import annotations

from collections.abc import Callable
from ipaddress import IPv4Address

from trex.stl.api import IP, STLVM, UDP, Ether, STLFlowStats, STLPktBuilder, STLStream, STLTXCont

FCS = 4
SIDES = (IPv4Address("16.0.0.1"), IPv4Address("48.0.0.1"))


def stream(
    direction: int, size: int, flows: int, rate: STLTXCont, group: int | None = None
) -> STLStream:
    """Frames of `size` bytes, FCS included, from each of `flows` sources in turn.

    A `group` gets counters of its own in TRex, and a UDP port of its own.
    """
    source, destination = SIDES[direction], SIDES[1 - direction]
    # The MACs come from the port file. No UDP checksum, which would change with the source.
    headers = (
        Ether()
        / IP(src=str(source), dst=str(destination))
        / UDP(sport=1025 + (group or 0), dport=9, chksum=0)
    )
    engine = STLVM()
    if flows > 1:
        last = source + flows - 1
        engine.var(name="source", min_value=str(source), max_value=str(last), size=4, op="inc")
        engine.write(fv_name="source", pkt_offset="IP.src")
        engine.fix_chksum()
    return STLStream(
        packet=STLPktBuilder(pkt=headers / bytes(size - FCS - len(headers)), vm=engine),
        mode=rate,
        # Group numbers must differ between ports.
        flow_stats=None if group is None else STLFlowStats(pg_id=group + 100 * direction),
    )


class Profile:
    """What TRex expects from a profile's `register`."""

    def __init__(self, streams: Callable[[int], list[STLStream]]) -> None:
        self.streams = streams

    def get_streams(self, direction: int = 0, **_: object) -> list[STLStream]:
        return self.streams(direction)
