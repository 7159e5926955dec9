#!/usr/bin/env python3
"""Finds the highest rate at which the router loses no frame (RFC 2544, section 26.1).

Needs a TRex server (t-rex-64 -i), and TRex's automation/trex_control_plane/interactive
on PYTHONPATH.
"""

from __future__ import annotations

import argparse
import json
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

PORTS = [0, 1]
# Preamble and gap. TRex's byte counts have the FCS already.
FRAMING_BYTES = 20
# RFC 2544, section 23, waits this long for the last frames.
SETTLE_SECONDS = 2


class RigError(Exception):
    """The counters do not describe the router."""


@dataclass(frozen=True)
class Trial:
    """One run. Rates are per sending port, in percent of its line."""

    asked_percent: float
    sent_percent: float
    seconds: float
    sent: int
    lost: int

    @property
    def mpps(self) -> float:
        return self.sent / self.seconds / 1e6

    @property
    def generator_fell_short(self) -> bool:
        return self.sent_percent < 0.99 * self.asked_percent


Run = Callable[[float, float], Trial]


def bisect(run: Run, ceiling: float, resolution: float, seconds: float) -> Trial | None:
    """The fastest trial without loss, to within `resolution`. Tries the ceiling first."""
    best, low, high, percent = None, 0.0, ceiling, ceiling
    while True:
        trial = run(percent, seconds)
        if trial.lost == 0:
            best, low = trial, percent
        else:
            high = percent
        if high - low <= resolution:
            return best
        percent = (low + high) / 2


def search(run: Run, resolution: float, seconds: float, final_seconds: float) -> Trial | None:
    """Closes in with short trials. The result is always a long one, which shows rare stalls."""
    rough = bisect(run, 100, resolution, seconds)
    return rough and bisect(run, rough.asked_percent, resolution, final_seconds)


def measure(client: Any, senders: list[int], percent: float, seconds: float) -> Trial:
    client.clear_stats()
    client.start(ports=senders, mult=f"{percent:.4f}%", duration=seconds)
    client.wait_on_traffic(ports=senders, timeout=seconds + 30)
    time.sleep(SETTLE_SECONDS)
    stats = client.get_stats(ports=PORTS)
    sent = sum(stats[port]["opackets"] for port in senders)
    losses = [stats[port]["opackets"] - stats[1 - port]["ipackets"] for port in senders]
    if sent == 0:
        raise RigError("TRex sent nothing; check that its links are up")
    if min(losses) < 0:
        raise RigError(
            "more frames came back than were sent, which would hide loss; quiet the link"
        )
    bits = 8 * (sum(stats[port]["obytes"] for port in senders) + FRAMING_BYTES * sent)
    line_bits = sum(client.get_port_attr(port)["speed"] for port in senders) * 1e9 * seconds
    trial = Trial(percent, 100 * bits / line_bits, seconds, sent, sum(losses))
    print(f"{percent:7.3f}%  {trial.mpps:8.3f} Mpps  lost {trial.lost}", file=sys.stderr)
    return trial


def positive(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise argparse.ArgumentTypeError(f"{text} is not above zero")
    return float(text)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("profile", help="such as smallest.py")
    parser.add_argument("--server", default="localhost", help="the TRex server")
    parser.add_argument("--both-ways", action="store_true", help="send from port 1 too")
    parser.add_argument("--resolution", type=positive, default=0.1, help="in percent of the line")
    parser.add_argument("--seconds", type=positive, default=10, help="of each short trial")
    parser.add_argument("--final-seconds", type=positive, default=60, help="of each long trial")
    return parser.parse_args()


def main() -> None:
    args = arguments()
    try:
        from trex.stl.api import STLClient, STLProfile, TRexError
    except ImportError as error:
        sys.exit(f"{error}: put TRex's automation/trex_control_plane/interactive on PYTHONPATH")

    client, senders = STLClient(server=args.server), PORTS if args.both_ways else PORTS[:1]
    try:
        profiles = [STLProfile.load_py(args.profile, direction=port) for port in senders]
        client.connect()
        client.reset(ports=PORTS)
        for port in senders:
            client.add_streams(profiles[port].get_streams(), ports=[port])
        best = search(
            lambda percent, seconds: measure(client, senders, percent, seconds),
            args.resolution,
            args.seconds,
            args.final_seconds,
        )
    except (TRexError, RigError) as error:
        sys.exit(f"error: {error}")
    finally:
        if client.is_connected():
            client.disconnect()
    if best is None:
        sys.exit("frames were lost at every rate; `fairway stats` on the router names the reason")
    extras = {"mpps": best.mpps, "generator_fell_short": best.generator_fell_short}
    print(json.dumps({**asdict(best), **extras}, indent=2))


if __name__ == "__main__":
    main()
