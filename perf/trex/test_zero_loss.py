"""The search, against a stand-in for TRex and a router of known capacity."""

from __future__ import annotations

import contextlib
import io
import unittest
from dataclasses import dataclass, field
from functools import partial
from unittest import mock

from zero_loss import RigError, Trial, measure, search

LINE_PPS = 10e9 / (84 * 8)


@dataclass
class Rig:
    """Sends 64-byte frames at 10 Gbit/s. Limits are in percent of the line."""

    router_limit: float
    # Above this, the router loses one frame in a long trial.
    steady_limit: float = 100
    generator_limit: float = 100
    strays: int = 0
    stats: dict[int, dict[str, int]] = field(default_factory=dict)

    def clear_stats(self) -> None:
        self.stats = {port: {"opackets": 0, "obytes": 0, "ipackets": 0} for port in (0, 1)}

    def start(self, ports: list[int], mult: str, duration: float) -> None:
        percent = min(float(mult.removesuffix("%")), self.generator_limit)
        sent, most = (int(LINE_PPS * duration * p / 100) for p in (percent, self.router_limit))
        stalled = duration >= 60 and percent > self.steady_limit
        for port in ports:
            self.stats[port]["opackets"] += sent
            self.stats[port]["obytes"] += sent * 64
            self.stats[1 - port]["ipackets"] += min(sent, most) - stalled + self.strays

    def wait_on_traffic(self, ports: list[int], timeout: float) -> None:
        pass

    def get_stats(self, ports: list[int]) -> dict[int, dict[str, int]]:
        return self.stats

    def get_port_attr(self, port: int) -> dict[str, float]:
        return {"speed": 10}

    def search(self, senders: tuple[int, ...] = (0,)) -> Trial | None:
        with mock.patch("time.sleep"), contextlib.redirect_stderr(io.StringIO()):
            return search(partial(measure, self, list(senders)), 0.1, 10, 60)


class Search(unittest.TestCase):
    def found(self, rig: Rig, senders: tuple[int, ...] = (0,)) -> Trial:
        trial = rig.search(senders)
        assert trial is not None
        self.assertEqual((trial.lost, trial.seconds), (0, 60))
        return trial

    def test_comes_within_the_resolution_and_never_above(self) -> None:
        for limit in (0.3, 37.77, 99.95, 100):
            trial = self.found(Rig(limit))
            self.assertTrue(limit - 0.1 <= trial.asked_percent <= limit, trial)
            self.assertFalse(trial.generator_fell_short)

    def test_one_frame_lost_in_a_long_trial_counts(self) -> None:
        self.assertTrue(59.9 <= self.found(Rig(80, steady_limit=60)).asked_percent <= 60)

    def test_both_ways_adds_the_rates(self) -> None:
        trial = self.found(Rig(100), (0, 1))
        self.assertEqual((round(trial.mpps, 2), round(trial.sent_percent)), (29.76, 100))

    def test_a_slow_generator_does_not_flatter_the_router(self) -> None:
        trial = self.found(Rig(80, generator_limit=50))
        self.assertTrue(trial.generator_fell_short)
        self.assertAlmostEqual(trial.mpps, 7.44, places=2)

    def test_a_dead_router_has_no_rate(self) -> None:
        self.assertIsNone(Rig(0).search())

    def test_counters_that_mislead_are_refused(self) -> None:
        for rig in (Rig(100, strays=3), Rig(100, generator_limit=0)):
            self.assertRaises(RigError, rig.search)
