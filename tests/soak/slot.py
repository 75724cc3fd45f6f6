"""The model of one key, which one client owns.

A slot has at most one request in flight. So after a kill its key must be wholly as acknowledged, or wholly as proposed.
A key with an expiry time is only read. Once that time has passed the slot takes a new name, and leaves the old key to
the server.
"""

import time
from collections import Counter
from dataclasses import dataclass
from random import Random

from failure import Failure, brief, expect
from kinds import Content, Kind, Step
from wire import Reply, Request

# How far from its expiry time a key may be found either way.
CLOCK_SLACK_MS = 20
DROP_CHANCE = 0.005
WRITE_CHANCE = 0.6


def now_ms() -> int:
    return time.time_ns() // 1_000_000


@dataclass(frozen=True)
class State:
    content: Content
    expires_ms: int | None = None

    def may_have_expired(self, at_ms: int) -> bool:
        return self.expires_ms is not None and at_ms >= self.expires_ms - CLOCK_SLACK_MS

    def has_expired(self, at_ms: int) -> bool:
        return self.expires_ms is not None and at_ms > self.expires_ms + CLOCK_SLACK_MS


class Slot:
    def __init__(self, name: str, kind: Kind, always_expires: bool, tally: Counter[str]) -> None:
        self.name = name
        self.kind = kind
        self.always_expires = always_expires
        self.tally = tally
        self.generation = 0
        self.acknowledged = State({})
        self.proposed: State | None = None

    @property
    def key(self) -> str:
        return f"{self.name}:{self.generation}"

    def next_request(self, rng: Random) -> Request:
        if self.acknowledged.has_expired(now_ms()) and rng.random() < 0.9:
            self.generation += 1
            self.acknowledged = State({})
            self.tally["keys expired"] += 1
        content = self.acknowledged.content
        if self.acknowledged.expires_ms is not None:
            return self.verification()
        if not content:
            step = self.kind.fill(self.key, rng)
            return self.expiring(step, rng) if self.always_expires else self.request(step)
        if rng.random() < DROP_CHANCE:
            return self.drop(rng)
        if rng.random() < WRITE_CHANCE:
            return self.request(self.kind.change(self.key, content, rng))
        return self.request(self.kind.probe(self.key, content, rng))

    def drop(self, rng: Random) -> Request:
        if rng.random() < 0.5:
            return self.expiring(Step([], [], self.acknowledged.content), rng)
        self.tally["keys deleted"] += 1
        return self.request(Step([("DEL", self.key)], [1], {}))

    def expiring(self, step: Step, rng: Random) -> Request:
        expires_ms = now_ms() + rng.randrange(100, 4000)
        commands = [*step.commands, ("PEXPIREAT", self.key, expires_ms)]
        return self.request(Step(commands, [*step.replies, 1], step.after), expires_ms)

    def request(self, step: Step, expires_ms: int | None = None) -> Request:
        after = State(step.after, expires_ms)
        if after != self.acknowledged:
            self.proposed = after

        def accept(replies: list[Reply]) -> None:
            for command, reply, expected in zip(step.commands, replies, step.replies, strict=True):
                expect(f"{command[0]!s} on {self.key}", reply, expected)
            self.acknowledged = after
            self.proposed = None

        return Request(step.commands, accept)

    def verification(self) -> Request:
        """Reads the whole key, and settles a write that was in flight."""
        asked_ms = now_ms()

        def accept(replies: list[Reply]) -> None:
            found = self.kind.parse(replies[0])
            expires_ms = replies[1]
            if self.proposed is not None and self.matches(self.proposed, found, expires_ms, asked_ms):
                self.acknowledged = self.proposed
                self.tally["writes in flight that happened"] += 1
            elif not self.matches(self.acknowledged, found, expires_ms, asked_ms):
                raise Failure(self.describe_difference(found, expires_ms))
            elif self.proposed is not None:
                self.tally["writes in flight that did not"] += 1
            self.proposed = None

        return Request([self.kind.read_all(self.key), ("PEXPIRETIME", self.key)], accept)

    def matches(self, state: State, found: list[tuple[bytes, bytes]], expires_ms: int, asked_ms: int) -> bool:
        if not found:
            may_be_absent = not state.content or state.may_have_expired(now_ms())
            return may_be_absent and expires_ms == -2
        if state.has_expired(asked_ms):
            return False
        return found == self.kind.listing(state.content) and expires_ms == (state.expires_ms or -1)

    def describe_difference(self, found: list[tuple[bytes, bytes]], expires_ms: int) -> str:
        expected = set(self.acknowledged.content.items())
        missing = sorted(expected.difference(found))
        extra = sorted(set(found) - expected)
        in_flight = "no write" if self.proposed is None else "a write"
        return (
            f"{self.key} is not as acknowledged, with {in_flight} in flight: "
            f"{len(missing)} missing {brief(missing)}, {len(extra)} extra {brief(extra)}; "
            f"PEXPIRETIME gave {expires_ms} at {now_ms()}, where the model has {self.acknowledged.expires_ms}"
        )
