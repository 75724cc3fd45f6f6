"""Finds what a page has in code type: the commands of its `sh` blocks, its other blocks, and its inline spans."""

import re
import subprocess
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass

FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.S | re.M)
SPAN = re.compile(r"`([^`]+)`")
CODE_AND_COMMENT = re.compile(r"""((?:\\.|'[^']*'|"(?:\\.|[^"\\])*"|[^\\'"])*?)\s+# ([^\n]*)""", re.S)


@dataclass(frozen=True)
class Command:
    line: int
    text: str
    comment: str


@dataclass(frozen=True)
class Block:
    line: int
    text: str
    language: str


@dataclass(frozen=True)
class Span:
    line: int
    text: str


Piece = Command | Block | Span


def is_complete(script: str) -> bool:
    if script.endswith("\\"):
        return False
    # An open here-document gives only a warning.
    parsed = subprocess.run(["bash", "-n"], input=script, text=True, capture_output=True)
    return parsed.returncode == 0 and not parsed.stderr


def read_commands(block: str, first_line: int) -> Iterator[Command]:
    gathered: list[str] = []
    lines = block.splitlines()
    for index, line in enumerate(lines):
        if not gathered and (not line.strip() or line.startswith("#")):
            continue
        gathered.append(line)
        script = "\n".join(gathered)
        is_last = index == len(lines) - 1
        if not is_last and not is_complete(script):
            continue
        number = first_line + index + 1 - len(gathered)
        if parts := CODE_AND_COMMENT.fullmatch(script):
            yield Command(number, parts[1], parts[2])
        else:
            yield Command(number, script, "")
        gathered = []


def line_at(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def read_spans(text: str, start: int, end: int) -> Iterator[Span]:
    for span in SPAN.finditer(text, start, end):
        words = span[1].replace("\\|", "|").split()
        yield Span(line_at(text, span.start()), " ".join(words))


def read(text: str) -> list[Piece]:
    pieces: list[Piece] = []
    position = 0
    for fence in FENCE.finditer(text):
        pieces.extend(read_spans(text, position, fence.start()))
        line = line_at(text, fence.start(2))
        body = textwrap.dedent(fence[2])
        if fence[1] == "sh":
            pieces.extend(read_commands(body, line))
        else:
            pieces.append(Block(line, body, fence[1]))
        position = fence.end()
    pieces.extend(read_spans(text, position, len(text)))
    return pieces
