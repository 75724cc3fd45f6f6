"""Decides what becomes of each piece of a page. A command is run unless exempt.py lists it."""

import re
import shlex
from pathlib import Path

import exempt
from markdown import Block, Command, Piece, Span
from steps import REPOSITORY, Page, Step, Treatment, set_up_script
from usage import Usage, foreign_fault

# A span that begins with one of these, and goes on, is a command or a mention of one.
OTHER_PROGRAMS = "cargo curl etcd etcdctl fio fusermount3 psql redis-cli redis-server systemctl".split()
# Blocks that hold no commands. Any language that is neither here nor run is a fault.
NOT_COMMANDS = {"text", "rust", "mermaid", "lua", "sql"}
ASSIGNMENTS = re.compile(r"^(?:[A-Z_]+=\S+ )+")
PLACEHOLDER = re.compile(r"\b[A-Z]{2,}\b|\b[A-Z]$|\b[A-Z] |\w\|\w|\[|\.\.\.")
KEEPS_RUNNING = re.compile(r"semel (serve|mount|cluster dev|cluster validator)\b(?!.*--help)[^&;|]*")


def normalise(command: str) -> str:
    words = command.replace("\\\n", " ").split()
    return " ".join(words).replace("cargo run --release -- ", "semel ")


def plan_exempt(piece: Command | Span) -> Step | None:
    command = normalise(piece.text)
    exemption = exempt.find(command)
    if exemption is None:
        return None
    fault = next(exemption.check(command), None)
    if re.search(r"&&|;| \| ", command):
        fault = "an exempt command needs a line of its own"
    return Step(piece.line, piece.text, Treatment.EXEMPT, fault=fault)


def plan_command(command: Command) -> Step:
    script = command.text
    status = re.search(r"\bexits with (\d+)", command.comment)
    is_server = KEEPS_RUNNING.fullmatch(normalise(script))
    if command.comment.startswith("keeps running") or (is_server and not status):
        script = f"keep_running {shlex.quote(normalise(command.text))}"
    elif command.comment.startswith("waits"):
        script = f"leave_waiting {shlex.quote(command.text)}"
    prints = re.search(r"\bprints (.*)", command.comment)
    return Step(
        command.line,
        command.text,
        Treatment.RUN,
        script,
        prints=prints[1] if prints else None,
        status=int(status[1]) if status else 0,
    )


def plan_block(block: Block) -> Step | None:
    if block.language in NOT_COMMANDS:
        return None
    if block.language not in ("toml", "json"):
        return Step(block.line, block.text, Treatment.RUN, fault=f"no rule is for a block of {block.language!r}")
    named = re.match(r"# ([\w.-]+\.toml)\n", block.text)
    file = named[1] if named else f"line-{block.line}.{block.language}"
    script = f"printf %s {shlex.quote(block.text)} > {file}\ntry_{block.language} {file}"
    return Step(block.line, block.text, Treatment.RUN, script)


def is_script(word: str) -> bool:
    """A path in the repository with no extension, or one that can be executed."""
    if not re.fullmatch(r"(tests|benches)/[\w./-]*\w", word):
        return False
    path = REPOSITORY / word
    if not path.exists():
        return not path.suffix
    return path.is_file() and bool(path.stat().st_mode & 0o100)


class Planner:
    def __init__(self, usage: Usage) -> None:
        self.usage = usage
        # The commands that some step already runs.
        self.covered: set[str] = set()

    def plan_all(self, pieces: dict[Path, list[Piece]]) -> list[Page]:
        for page_pieces in pieces.values():
            self.covered.update(normalise(piece.text) for piece in page_pieces if isinstance(piece, Command))
        # A span is run on the first page that has it, and one with a set-up is the likelier to have what it needs.
        paths = sorted(pieces, key=lambda path: not set_up_script(path).exists())
        return [self.plan(path, pieces[path]) for path in paths]

    def plan(self, path: Path, pieces: list[Piece]) -> Page:
        steps = []
        for piece in pieces:
            if isinstance(piece, Command):
                step: Step | None = plan_exempt(piece) or plan_command(piece)
            elif isinstance(piece, Block):
                step = plan_block(piece)
            else:
                step = self.plan_span(piece)
            if step is not None:
                steps.append(step)
        return Page(path, steps)

    def plan_span(self, span: Span) -> Step | None:
        command = ASSIGNMENTS.sub("", normalise(span.text))
        if not command:
            return None
        program, *words = command.split()
        if is_script(program):
            return plan_exempt(span) or self.run_span(span)
        if not words:
            return None
        if self.usage.is_subcommand(program):
            return Step(span.line, span.text, Treatment.CHECKED, fault=self.usage.fault([program, *words]))
        if program != "semel" and program not in OTHER_PROGRAMS:
            return None
        if step := plan_exempt(span):
            return step

        if program == "semel":
            fault = self.usage.fault(command.partition(" | ")[0].split()[1:])
            is_whole = self.usage.is_whole(words) and not PLACEHOLDER.search(command)
        elif program == "redis-cli":
            # Its commands are in capitals, and are no placeholders.
            fault = foreign_fault(program, words)
            is_whole = not words[-1].startswith("-")
        else:
            fault = foreign_fault(program, words)
            is_whole = not words[-1].startswith("-") and not PLACEHOLDER.search(command)
        if fault is not None or not is_whole:
            return Step(span.line, span.text, Treatment.CHECKED, fault=fault)
        return self.run_span(span)

    def run_span(self, span: Span) -> Step:
        command = normalise(span.text)
        if command in self.covered:
            return Step(span.line, span.text, Treatment.REPEATED)
        self.covered.add(command)
        if KEEPS_RUNNING.fullmatch(command):
            return Step(span.line, span.text, Treatment.RUN, f"keep_running {shlex.quote(command)}\nstop_last")
        return Step(span.line, span.text, Treatment.RUN, command)
