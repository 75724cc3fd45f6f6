"""The data types: how to fill, change and read each, and what the server must reply. None outgrows its size."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from random import Random

from wire import Command, Reply

# One model serves every type: members with their values, oldest first. It is never changed in place.
Content = dict[bytes, bytes]


@dataclass(frozen=True)
class Step:
    commands: list[Command]
    replies: list[Reply]
    after: Content


def new_member(rng: Random) -> bytes:
    return b"%024x" % rng.getrandbits(96)


def new_value(rng: Random) -> bytes:
    """Now and then one is long enough for an overflow node."""
    length = 1500 if rng.random() < 0.01 else 40
    return rng.randbytes(length)


def without(content: Content, member: bytes) -> Content:
    rest = content.copy()
    del rest[member]
    return rest


def flatten(content: Content) -> list[bytes]:
    return [part for pair in content.items() for part in pair]


def pairs(reply: Reply) -> list[tuple[bytes, bytes]]:
    return list(zip(reply[::2], reply[1::2]))


class Kind(ABC):
    def __init__(self, size: int) -> None:
        self.size = size

    @abstractmethod
    def fill(self, key: str, rng: Random) -> Step:
        """Makes an absent key, at its full size."""

    @abstractmethod
    def change(self, key: str, content: Content, rng: Random) -> Step:
        """Writes to a present key, and leaves it present."""

    @abstractmethod
    def probe(self, key: str, content: Content, rng: Random) -> Step:
        """Reads a part of a present key."""

    @abstractmethod
    def read_all(self, key: str) -> Command:
        """Reads the whole key."""

    @abstractmethod
    def parse(self, reply: Reply) -> list[tuple[bytes, bytes]]:
        """The reply to `read_all`, in the form of `listing`."""

    def listing(self, content: Content) -> list[tuple[bytes, bytes]]:
        return list(content.items())


class String(Kind):
    """Its size is in bytes. SETRANGE turns a large one into a tree, and SET turns it back."""

    def fill(self, key: str, rng: Random) -> Step:
        value = rng.randbytes(self.size)
        return Step([("SET", key, value)], [b"OK"], {b"": value})

    def change(self, key: str, content: Content, rng: Random) -> Step:
        if rng.random() < 0.5:
            return self.fill(key, rng)
        patch = rng.randbytes(16)
        start = rng.randrange(self.size - len(patch))
        old = content[b""]
        new = old[:start] + patch + old[start + len(patch) :]
        return Step([("SETRANGE", key, start, patch)], [self.size], {b"": new})

    def probe(self, key: str, content: Content, rng: Random) -> Step:
        return Step([("GET", key)], [content[b""]], content)

    def read_all(self, key: str) -> Command:
        return ("GET", key)

    def parse(self, reply: Reply) -> list[tuple[bytes, bytes]]:
        return [] if reply is None else [(b"", reply)]


class Hash(Kind):
    def fill(self, key: str, rng: Random) -> Step:
        content = {new_member(rng): new_value(rng) for _ in range(self.size)}
        return Step([("HSET", key, *flatten(content))], [self.size], content)

    def change(self, key: str, content: Content, rng: Random) -> Step:
        field = rng.choice(list(content))
        value = new_value(rng)
        if rng.random() < 0.3:
            return Step([("HSET", key, field, value)], [0], content | {field: value})
        if len(content) >= self.size:
            return Step([("HDEL", key, field)], [1], without(content, field))
        field = new_member(rng)
        return Step([("HSET", key, field, value)], [1], content | {field: value})

    def probe(self, key: str, content: Content, rng: Random) -> Step:
        field = rng.choice(list(content))
        return Step([("HGET", key, field)], [content[field]], content)

    def read_all(self, key: str) -> Command:
        return ("HGETALL", key)

    def parse(self, reply: Reply) -> list[tuple[bytes, bytes]]:
        return sorted(pairs(reply))

    def listing(self, content: Content) -> list[tuple[bytes, bytes]]:
        return sorted(content.items())


class Queue(Kind):
    """A list, pushed at its tail and popped at its head."""

    def fill(self, key: str, rng: Random) -> Step:
        content = {new_value(rng): b"" for _ in range(self.size)}
        return Step([("RPUSH", key, *content)], [self.size], content)

    def change(self, key: str, content: Content, rng: Random) -> Step:
        if len(content) < self.size:
            item = new_value(rng)
            return Step([("RPUSH", key, item)], [len(content) + 1], content | {item: b""})
        head = next(iter(content))
        if rng.random() < 0.5:
            return Step([("BLPOP", key, 1)], [[key.encode(), head]], without(content, head))
        return Step([("LPOP", key)], [head], without(content, head))

    def probe(self, key: str, content: Content, rng: Random) -> Step:
        start = rng.randrange(len(content))
        items = list(content)[start : start + 4]
        return Step([("LRANGE", key, start, start + 3)], [items], content)

    def read_all(self, key: str) -> Command:
        return ("LRANGE", key, 0, -1)

    def parse(self, reply: Reply) -> list[tuple[bytes, bytes]]:
        return [(item, b"") for item in reply]


class Set(Kind):
    def fill(self, key: str, rng: Random) -> Step:
        content = {new_member(rng): b"" for _ in range(self.size)}
        return Step([("SADD", key, *content)], [self.size], content)

    def change(self, key: str, content: Content, rng: Random) -> Step:
        if len(content) < self.size:
            member = new_member(rng)
            return Step([("SADD", key, member)], [1], content | {member: b""})
        member = rng.choice(list(content))
        return Step([("SREM", key, member)], [1], without(content, member))

    def probe(self, key: str, content: Content, rng: Random) -> Step:
        member = rng.choice(list(content))
        return Step([("SMISMEMBER", key, member, new_member(rng))], [[1, 0]], content)

    def read_all(self, key: str) -> Command:
        return ("SMEMBERS", key)

    def parse(self, reply: Reply) -> list[tuple[bytes, bytes]]:
        return sorted((member, b"") for member in reply)

    def listing(self, content: Content) -> list[tuple[bytes, bytes]]:
        return sorted(content.items())


class SortedSet(Kind):
    """Every score has six digits, so scores sort as bytes do."""

    def new_score(self, rng: Random) -> bytes:
        return b"%d" % rng.randrange(100_000, 1_000_000)

    def fill(self, key: str, rng: Random) -> Step:
        content = {new_member(rng): self.new_score(rng) for _ in range(self.size)}
        scores_first = reversed(flatten(content))
        return Step([("ZADD", key, *scores_first)], [self.size], content)

    def change(self, key: str, content: Content, rng: Random) -> Step:
        member = rng.choice(list(content))
        score = self.new_score(rng)
        if rng.random() < 0.3:
            return Step([("ZADD", key, score, member)], [0], content | {member: score})
        if len(content) >= self.size:
            score, member = min(zip(content.values(), content))
            return Step([("ZPOPMIN", key)], [[member, score]], without(content, member))
        member = new_member(rng)
        return Step([("ZADD", key, score, member)], [1], content | {member: score})

    def probe(self, key: str, content: Content, rng: Random) -> Step:
        member = rng.choice(list(content))
        place = (content[member], member)
        rank = sum(other < place for other in zip(content.values(), content))
        return Step([("ZRANK", key, member)], [rank], content)

    def read_all(self, key: str) -> Command:
        return ("ZRANGE", key, 0, -1, "WITHSCORES")

    def parse(self, reply: Reply) -> list[tuple[bytes, bytes]]:
        return pairs(reply)

    def listing(self, content: Content) -> list[tuple[bytes, bytes]]:
        return sorted(content.items(), key=lambda pair: (pair[1], pair[0]))


class Stream(Kind):
    """A capped stream, with a group that takes and acknowledges each new entry."""

    def fill(self, key: str, rng: Random) -> Step:
        content = {b"%d-0" % (number + 1): new_value(rng) for number in range(self.size)}
        commands: list[Command] = [("XADD", key, entry, "body", value) for entry, value in content.items()]
        commands.append(("XGROUP", "CREATE", key, "workers", "$"))
        return Step(commands, [*content, b"OK"], content)

    def change(self, key: str, content: Content, rng: Random) -> Step:
        oldest = next(iter(content))
        newest = next(reversed(content))
        entry = b"%d-0" % (int(newest.removesuffix(b"-0")) + 1)
        value = new_value(rng)
        commands: list[Command] = [
            ("XADD", key, "MAXLEN", self.size, entry, "body", value),
            ("XREADGROUP", "GROUP", "workers", "worker", "STREAMS", key, ">"),
            ("XACK", key, "workers", entry),
        ]
        delivered = [[key.encode(), [[entry, [b"body", value]]]]]
        return Step(commands, [entry, delivered, 1], without(content, oldest) | {entry: value})

    def probe(self, key: str, content: Content, rng: Random) -> Step:
        entry = rng.choice(list(content))
        found = [[entry, [b"body", content[entry]]]]
        return Step([("XRANGE", key, entry, entry)], [found], content)

    def read_all(self, key: str) -> Command:
        return ("XRANGE", key, "-", "+")

    def parse(self, reply: Reply) -> list[tuple[bytes, bytes]]:
        return [(entry, fields[1]) for entry, fields in reply]
