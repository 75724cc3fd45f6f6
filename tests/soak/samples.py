"""What is measured of the server and its image, and the table of it."""

import os
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

from server import Server
from wire import Wire

KIB = 1024
PAGE_BYTES = 4096


class Figure(Enum):
    RESIDENT = "resident KiB"
    # Resident memory less the pages of the program's files, which the kernel takes and gives as it likes.
    ANONYMOUS = "anonymous KiB"
    INDEX = "index KiB"
    DESCRIPTORS = "descriptors"
    LIVE = "live KiB"
    # Live data and the old versions that are retained.
    USED = "used KiB"
    KEYS = "keys"
    # With the keys that have expired and are not yet reclaimed.
    STORED_KEYS = "stored keys"
    DISK = "disk KiB"


@dataclass(frozen=True)
class Sample:
    seconds: float
    life: int
    requests: int
    figures: dict[Figure, float]


def read_fields(text: str) -> dict[str, str]:
    """Reads lines of `name:value`, as both INFO and /proc have them."""
    fields: dict[str, str] = {}
    for line in text.splitlines():
        name, _, value = line.partition(":")
        fields[name] = value.strip().removesuffix(" kB")
    return fields


def read_info(wire: Wire) -> dict[str, str]:
    return read_fields(wire.call("INFO", "memory", "flash", "cpu").decode())


def disk_kib(folder: Path) -> float:
    blocks = sum(file.stat().st_blocks for file in folder.iterdir())
    return blocks * 512 / KIB


def measure_running(server: Server, wire: Wire) -> dict[Figure, float]:
    info = read_info(wire)
    process = Path(f"/proc/{server.process.pid}")
    status = read_fields((process / "status").read_text())
    live_bytes = int(info["live_bytes"])
    return {
        Figure.RESIDENT: int(status["VmRSS"]),
        Figure.ANONYMOUS: int(status["RssAnon"]) + int(status["VmSwap"]),
        Figure.INDEX: int(info["index_bytes"]) / KIB,
        Figure.DESCRIPTORS: len(os.listdir(process / "fd")),
        Figure.LIVE: live_bytes / KIB,
        Figure.USED: (live_bytes + int(info["history_bytes"])) / KIB,
        Figure.KEYS: wire.call("DBSIZE"),
        Figure.STORED_KEYS: int(info["stored_keys"]),
        Figure.DISK: disk_kib(server.folder),
    }


def measure_at_rest(server: Server) -> dict[Figure, float]:
    """What a recovery finds in the image."""
    info = server.info()
    return {
        Figure.INDEX: info["index_bytes"] / KIB,
        Figure.LIVE: info["live_bytes"] / KIB,
        Figure.STORED_KEYS: info["keys"],
    }


def table_header() -> str:
    return "  ".join(["seconds", "life", "requests", *(figure.value for figure in Figure)])


def table_row(sample: Sample) -> str:
    cells = [f"{sample.seconds:7.0f}", f"{sample.life:4}", f"{sample.requests:8}"]
    for figure in Figure:
        cells.append(f"{sample.figures[figure]:{len(figure.value)}.0f}")
    return "  ".join(cells)
