"""Holds a command line against the --help of its program, and tells a whole command from a mention of one."""

import re
import shutil
import subprocess
from dataclasses import dataclass
from functools import cache
from pathlib import Path

FLAG = re.compile(r"(?<![\w-])--[a-z][\w-]*")
# These take an image or --server, so their usage shows both as optional.
NEED_A_STORE = {"dump", "load", "grow"}


@dataclass(frozen=True)
class Help:
    subcommands: frozenset[str]
    flags: frozenset[str]
    flags_with_values: frozenset[str]
    required_flags: frozenset[str]
    required_operands: int


@cache
def read_help(*command: str) -> Help:
    text = subprocess.run([*command, "--help"], capture_output=True, text=True, check=True).stdout
    listing = text.partition("\nCommands:\n")[2].partition("\n\n")[0]
    synopsis = text.partition("Usage: ")[2].partition("\n")[0]
    options = re.findall(r"^ {2,6}(?:-\w, )?(--[\w-]+)( <)?", text, re.M)
    required_flags = FLAG.findall(synopsis)
    return Help(
        subcommands=frozenset(re.findall(r"^  (\w[\w-]*)", listing, re.M)),
        flags=frozenset(flag for flag, _ in options),
        flags_with_values=frozenset(flag for flag, value in options if value),
        required_flags=frozenset(required_flags),
        required_operands=synopsis.count("<") - len(required_flags),
    )


class Usage:
    """Its methods take the words that follow `semel`."""

    def __init__(self, binary: Path) -> None:
        self.binary = str(binary)

    def is_subcommand(self, word: str) -> bool:
        return word in read_help(self.binary).subcommands

    def descend(self, words: list[str]) -> tuple[Help, list[str]]:
        """The help of the innermost subcommand, and the words after its name."""
        depth = 0
        found = read_help(self.binary)
        while depth < len(words) and words[depth] in found.subcommands - {"help"}:
            depth += 1
            found = read_help(self.binary, *words[:depth])
        return found, words[depth:]

    def fault(self, words: list[str]) -> str | None:
        found, rest = self.descend(words)
        names_a_subcommand = bool(found.subcommands and rest and rest[0][0].islower())
        if names_a_subcommand and rest[0] != "help":
            return f"there is no subcommand {rest[0]}"
        for flag in FLAG.findall(" ".join(rest)):
            if flag not in found.flags:
                return f"there is no flag {flag}"
        return None

    def is_whole(self, words: list[str]) -> bool:
        """Whether it has all that its subcommand requires."""
        found, rest = self.descend(words)
        if "--help" in rest or "--version" in rest:
            return True
        if rest and rest[-1] in found.flags_with_values:
            return False
        operands = 0
        for previous, word in zip(["", *rest], rest):
            if not word.startswith("--") and previous not in found.flags_with_values:
                operands += 1
        if words and words[0] in NEED_A_STORE:
            sources = operands + rest.count("--server") + rest.count("--from-redis")
            if sources < (2 if words[0] == "load" else 1):
                return False
        return operands >= found.required_operands and found.required_flags <= set(rest)


def foreign_fault(program: str, words: list[str]) -> str | None:
    """The same as `Usage.fault`, for another program than Semel."""
    if shutil.which(program) is None:
        return f"{program} is not installed"
    answer = subprocess.run([program, "--help"], capture_output=True, text=True)
    known = FLAG.findall(answer.stdout + answer.stderr)
    for flag in FLAG.findall(" ".join(words)):
        if flag not in known:
            return f"there is no flag {flag}"
    return None
