"""The clients, their bounded working sets, and the rounds in which all have a pipeline in flight at once."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from random import Random

import redis

from bank import SHARED_KEYS, Teller, audit, reconciliation
from failure import Failure, brief
from kinds import Hash, Kind, Queue, Set, SortedSet, Stream, String
from slot import Slot
from wire import Command, Request, Wire

CLIENTS = 4
PIPELINE = 16
ROUND_REQUESTS = CLIENTS * PIPELINE
RECONNECT_CHANCE = 0.02
VISIT_CHANCE = 0.3
COLLECTIONS = (Hash, Queue, Set, SortedSet, Stream)
# The model leaves these keys alone, so that a planted leak has to be caught by the rule for flatness.
UNMODELLED_PREFIX = "unmodelled:"


@dataclass(frozen=True)
class Family:
    """The keys of one sort that each client has: `copies` of each kind. They get `weight` percent of its requests."""

    name: str
    kinds: list[Kind]
    copies: int
    weight: int
    always_expires: bool = False


FAMILIES = [
    Family("short", [String(24), String(200), String(2000)], copies=60, weight=20),
    Family("long", [String(20_000), String(100_000)], copies=3, weight=2),
    Family("small", [kind(8) for kind in COLLECTIONS], copies=16, weight=23),
    Family("tree", [kind(1000) for kind in COLLECTIONS], copies=2, weight=25),
    Family("fleeting", [String(100), String(400), Hash(4)], copies=100, weight=20, always_expires=True),
]
TELLERS = 4
TELLER_WEIGHT = 10


class Client:
    def __init__(self, number: int, tally: Counter[str]) -> None:
        self.tellers = [Teller(f"teller:{number}:{index}", tally) for index in range(TELLERS)]
        self.slots: list[Slot] = []
        self.groups: list[Sequence[Slot | Teller]] = [self.tellers]
        self.weights = [TELLER_WEIGHT]
        for family in FAMILIES:
            group: list[Slot] = []
            for index, kind in enumerate(family.kinds * family.copies):
                name = f"{family.name}:{type(kind).__name__.lower()}:{number}:{index}"
                group.append(Slot(name, kind, family.always_expires, tally))
            self.slots.extend(group)
            self.groups.append(group)
            self.weights.append(family.weight)

    def next_pipeline(self, rng: Random) -> list[Request]:
        """No slot or teller comes twice in it."""
        chosen: list[Slot | Teller] = []
        while len(chosen) < PIPELINE:
            group = rng.choices(self.groups, self.weights)[0]
            subject = rng.choice(group)
            if subject not in chosen:
                chosen.append(subject)
        return [subject.next_request(rng) for subject in chosen]


class Workload:
    def __init__(self, rng: Random) -> None:
        self.rng = rng
        self.tally: Counter[str] = Counter()
        self.clients = [Client(number, self.tally) for number in range(CLIENTS)]
        self.slots = [slot for client in self.clients for slot in client.slots]
        self.tellers = [teller for client in self.clients for teller in client.tellers]
        self.wires: list[Wire] = []

    def connect(self, port: int) -> None:
        self.wires = [Wire(port) for _ in self.clients]

    def disconnect(self) -> None:
        for wire in self.wires:
            wire.close()

    def populate(self, wire: Wire) -> None:
        wire.exchange([slot.next_request(self.rng) for slot in self.slots])

    def next_pipelines(self) -> list[tuple[Wire, list[Request]]]:
        self.tally["requests"] += ROUND_REQUESTS
        return [(wire, client.next_pipeline(self.rng)) for wire, client in zip(self.wires, self.clients)]

    def run_round(self) -> None:
        pipelines = self.next_pipelines()
        for wire, requests in pipelines:
            wire.send(requests)
        for wire, requests in pipelines:
            wire.receive(requests)

    def run_fatal_round(self, kill: Callable[[], None]) -> None:
        """Calls `kill` with pipelines in flight: after sending, or just after some of the acknowledgements."""
        pipelines = self.next_pipelines()
        for wire, requests in pipelines:
            wire.send(requests)
        first_wire, first_requests = pipelines[0]
        awaited = self.rng.choice([0, self.rng.randint(1, PIPELINE)])
        first_wire.receive(first_requests[:awaited])
        del first_requests[:awaited]
        kill()
        # A reply that left the server before its death is an acknowledgement too.
        for wire, requests in pipelines:
            with suppress(redis.ConnectionError):
                wire.receive(requests)

    def churn_connections(self, port: int) -> None:
        for index, wire in enumerate(self.wires):
            if self.rng.random() < RECONNECT_CHANCE:
                wire.close()
                self.wires[index] = Wire(port)
                self.tally["connections"] += 1
        if self.rng.random() < VISIT_CHANCE:
            self.visit(port)

    def visit(self, port: int) -> None:
        """Connects, starts something under a new name, and leaves without ending it. None of it may be stored."""
        self.tally["connections"] += 1
        name = f"visitor:{self.tally['connections']}"
        visits: list[list[Command]] = [
            [("WATCH", name), ("MULTI",), ("SET", name, "never executed")],
            [("SEMEL.BEGIN",), ("SET", name, "never committed")],
            [("SUBSCRIBE", name)],
            [("BLPOP", name, 0)],
        ]
        commands = self.rng.choice(visits)
        with closing(Wire(port)) as wire:
            for command in commands[:-1]:
                wire.call(*command)
            wire.send_commands(commands[-1:])

    def verify_everything(self, wire: Wire) -> None:
        wire.exchange([slot.verification() for slot in self.slots])
        wire.exchange([teller.verification() for teller in self.tellers])
        wire.exchange([reconciliation(self.tellers), audit()])
        known = set(SHARED_KEYS)
        known.update(slot.key for slot in self.slots)
        known.update(teller.key for teller in self.tellers)
        listed = {key.decode() for key in wire.call("KEYS", "*")}
        strays = sorted(key for key in listed - known if not key.startswith(UNMODELLED_PREFIX))
        if strays:
            raise Failure(f"{len(strays)} keys are there that expired or were never committed: {brief(strays)}")
