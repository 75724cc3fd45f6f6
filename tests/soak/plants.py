"""Faults that are made behind the model's back, to show that each checker can fail."""

from pathlib import Path

from bank import ACCOUNTS, RANKING
from kinds import Hash, String
from slot import Slot
from wire import Wire
from workload import UNMODELLED_PREFIX


class Plant:
    """Plants nothing."""

    is_leak = False

    def each_second(self, wire: Wire, port: int) -> None:
        pass

    def after_restart(self, wire: Wire, slots: list[Slot]) -> None:
        pass

    def after_stop(self, image: Path, slots: list[Slot]) -> None:
        pass


def lasting(slots: list[Slot]) -> list[Slot]:
    """Those whose keys are certain to be there."""
    settled = [slot for slot in slots if slot.proposed is None]
    return [slot for slot in settled if slot.acknowledged.content and slot.acknowledged.expires_ms is None]


class LostWrite(Plant):
    """The newest field of one hash is gone after a restart."""

    def after_restart(self, wire: Wire, slots: list[Slot]) -> None:
        hashes = [slot for slot in lasting(slots) if isinstance(slot.kind, Hash)]
        victim = max(hashes, key=lambda slot: slot.kind.size)
        newest = next(reversed(victim.acknowledged.content))
        wire.call("HDEL", victim.key, newest)


class TornWrite(Plant):
    """Half of a transfer is there after a restart."""

    def after_restart(self, wire: Wire, slots: list[Slot]) -> None:
        wire.call("DECRBY", ACCOUNTS[0], 1)
        wire.call("ZINCRBY", RANKING, -1, ACCOUNTS[0])


class SpaceLeak(Plant):
    """Ten keys of 1 KiB a second never expire."""

    is_leak = True

    def __init__(self) -> None:
        self.count = 0

    def each_second(self, wire: Wire, port: int) -> None:
        arguments: list[str | bytes] = []
        for _ in range(10):
            self.count += 1
            arguments += [f"{UNMODELLED_PREFIX}{self.count}", bytes(1024)]
        wire.call("MSET", *arguments)


class MemoryLeak(Plant):
    """New scripts, 256 KiB a second, stay in the server's cache. A kill frees them."""

    is_leak = True

    def __init__(self) -> None:
        self.count = 0

    def each_second(self, wire: Wire, port: int) -> None:
        self.count += 1
        padding = "x" * (256 << 10)
        wire.call("SCRIPT", "LOAD", f"return {self.count} -- {padding}")


class DescriptorLeak(Plant):
    """A connection a second is left open."""

    is_leak = True

    def __init__(self) -> None:
        self.wires: list[Wire] = []

    def each_second(self, wire: Wire, port: int) -> None:
        self.wires.append(Wire(port))

    def after_restart(self, wire: Wire, slots: list[Slot]) -> None:
        for leaked in self.wires:
            leaked.close()
        self.wires.clear()


class Damage(Plant):
    """One live value is overwritten in the image before the check, with any old copies of it."""

    def after_stop(self, image: Path, slots: list[Slot]) -> None:
        data = image.read_bytes()
        strings = [slot for slot in lasting(slots) if isinstance(slot.kind, String)]
        values = [slot.acknowledged.content[b""] for slot in strings]
        victim = next(value for value in values if value in data)
        image.write_bytes(data.replace(victim, bytes(len(victim))))


PLANTS: dict[str, type[Plant]] = {
    "lost-write": LostWrite,
    "torn-write": TornWrite,
    "space-leak": SpaceLeak,
    "memory-leak": MemoryLeak,
    "descriptor-leak": DescriptorLeak,
    "damage": Damage,
}
