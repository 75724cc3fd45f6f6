#!/usr/bin/env python3
"""Draws the README's picture, docs/results.svg, from the tables of the docs, so that it shows no figure of its own.

With --check it only says whether the picture is up to date.
"""

import math
import re
import sys
from dataclasses import dataclass
from html import escape
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"
PICTURE = DOCS / "results.svg"

WIDTH = 790
TOP = 44
ROW = 22
# Where a ratio of 1 lies, and the pixels for each doubling.
EVEN = 510
DOUBLING = 80
WIN = "#569cd6"
LOSS = "#e68c3c"

RATIO_WITH_RANGE = re.compile(r"([\d.]+) \(([\d.]+) to ([\d.]+)\)")


@dataclass(frozen=True)
class Bar:
    label: str
    median: float
    # The least and the most of the rounds, if the docs give them.
    spread: tuple[float, float] | None


def cell(page: str, heading: str, row: str, column: int) -> str:
    """A cell of the first row under `heading` that has `row` as one of its cells."""
    section = (DOCS / page).read_text().split(f"# {heading}\n", 1)[1].split("\n#", 1)[0]
    for line in section.splitlines():
        cells = [text.strip() for text in line.split("|")[1:-1]]
        if row in cells:
            return cells[column]
    raise LookupError(f"docs/{page} has no row {row!r} under {heading!r}")


def peer_ratio(label: str, heading: str, row: str, column: int) -> Bar:
    found = RATIO_WITH_RANGE.match(cell("peers.md", heading, row, column))
    if not found:
        raise LookupError(f"the row {row!r} under {heading!r} has no ratio in column {column}")
    median, least, most = map(float, found.groups())
    return Bar(label, median, (least, most))


def postgres_ratio(label: str, ours: str, theirs: str) -> Bar:
    def rate(row: str) -> float:
        return float(cell("benchmarks.md", "In front of PostgreSQL", row, 2).replace(",", ""))

    return Bar(label, rate(ours) / rate(theirs), None)


def groups() -> dict[str, list[Bar]]:
    cached = "One get at a time, every side with a cache of 1.9 GiB that holds all"
    procedure = "The same as a stored procedure"
    return {
        "The library over RocksDB": [
            peer_ratio("Gets, 128 in flight", "The library", "Uniform gets, 128 in flight", 1),
            peer_ratio("Puts, 128 in flight", "The library", "Durable puts, 128 in flight", 1),
            peer_ratio("One get at a time", "The library", "One get at a time", 1),
            peer_ratio("One put at a time", "The library", "One durable put at a time", 1),
        ],
        "The library over redb, one get at a time": [
            peer_ratio("All data in both caches", "The library", cached, 3),
            peer_ratio("From the disk, against redb's page cache", "The library", "One get at a time", 3),
        ],
        "The server over Redis, 50 clients": [
            peer_ratio("GET, pipelines of 16", "The server", "GET, pipelines of 16", 3),
            peer_ratio("SET, pipelines of 16", "The server", "SET, pipelines of 16", 3),
            peer_ratio("SET", "The server", "SET", 3),
            peer_ratio("GET", "The server", "GET", 3),
            peer_ratio("LPUSH on one list", "One hot key", "`LPUSH`", 3),
            peer_ratio("HSET on one hash", "One hot key", "`HSET`", 3),
            peer_ratio("ZADD on one sorted set", "One hot key", "`ZADD`", 3),
            peer_ratio("BullMQ, adding and processing", "BullMQ", "Both at once", 3),
        ],
        "Over PostgreSQL alone, TPC-B, 16 clients": [
            postgres_ratio("Write-back, over pgbench", "Write-back", "`pgbench`, prepared"),
            postgres_ratio("Write-back, over a stored procedure", "Write-back", procedure),
            postgres_ratio("Write-through, over a stored procedure", "Write-through", procedure),
        ],
    }


def x_of(ratio: float) -> int:
    return EVEN + round(DOUBLING * math.log2(ratio))


def text(x: int, y: int, words: str, style: str = "") -> str:
    return f'<text x="{x}" y="{y + 4}" {style}>{escape(words)}</text>'


def draw_bar(bar: Bar, y: int) -> list[str]:
    end = x_of(bar.median)
    colour = WIN if bar.median >= 1 else LOSS
    shapes = [
        text(24, y, bar.label),
        f'<rect x="{min(EVEN, end)}" y="{y - 7}" width="{abs(end - EVEN)}" height="14" fill="{colour}"/>',
    ]
    right = max(EVEN, end)
    if bar.spread:
        least, most = map(x_of, bar.spread)
        shapes.append(f'<path d="M{least} {y}H{most}" stroke="black"/>')
        right = max(right, most)
    digits = 1 if bar.median >= 2 else 2
    shapes.append(text(right + 6, y, f"{bar.median:.{digits}f}×"))
    return shapes


def draw() -> str:
    rows: list[str] = []
    y = TOP
    for title, bars in groups().items():
        rows.append(text(8, y + 4, title, 'font-weight="bold"'))
        y += ROW + 4
        for bar in bars:
            rows.extend(draw_bar(bar, y))
            y += ROW

    middle = 'text-anchor="middle"'
    title = "Semel's rate over the other's: the median, and the range of the rounds. Orange is a loss"
    frame = ['<rect width="100%" height="100%" fill="white"/>', text(WIDTH // 2, 16, title, middle)]
    for ratio in (0.25, 0.5, 1, 2, 4):
        colour = "black" if ratio == 1 else "#ddd"
        frame.append(f'<path d="M{x_of(ratio)} {TOP - 8}V{y - 8}" stroke="{colour}"/>')
        frame.append(text(x_of(ratio), y + 4, f"{ratio}×", middle))

    size = f'width="{WIDTH}" height="{y + 20}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">'
    return "\n".join([opening, *frame, *rows, "</svg>", ""])


def main() -> int:
    if "--check" not in sys.argv:
        PICTURE.write_text(draw())
    elif PICTURE.read_text() != draw():
        print("docs/results.svg differs from the docs' tables; run benches/figure.py", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
