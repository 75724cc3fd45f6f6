"""Gives a page's steps to one shell, in order, and stops at the first that fails."""

import os
import select
import shlex
import subprocess
import time
from pathlib import Path

from steps import REPOSITORY, Page, Result, Step, set_up_script

STEP_LIMIT_SECONDS = 480


class Failure(Exception):
    pass


class Shell:
    def __init__(self, root: Path) -> None:
        self.logs = root / "logs"
        self.statuses, self.status_pipe = os.pipe()
        environment = {
            "PATH": f"{root}/bin:{os.environ['PATH']}",
            "HOME": str(root / "page"),
            "LANG": "C.UTF-8",
            "MANUAL": str(root / "repository/tests/manual"),
            "LOGS": str(self.logs),
        }
        self.bash = subprocess.Popen(
            ["bash", "-e", "-o", "pipefail"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            cwd=root / "page",
            env=environment,
            pass_fds=[self.status_pipe],
        )
        self.send(f"trap 'echo $? >&{self.status_pipe}' EXIT")

    def send(self, line: str) -> None:
        assert self.bash.stdin is not None
        self.bash.stdin.write(f"{line}\n".encode())
        self.bash.stdin.flush()

    def run(self, script: str, status: int = 0) -> str:
        """Gives its standard output."""
        (self.logs / "step").write_text(script + "\n")
        line = 'source "$LOGS/step" < /dev/null > "$LOGS/output" 2> "$LOGS/errors"'
        if status != 0:
            # The shell outlives a failure that is part of a list.
            line += " && true"
        self.send(f"{line}; echo $? >&{self.status_pipe}")
        if not select.select([self.statuses], [], [], STEP_LIMIT_SECONDS)[0]:
            raise Failure(f"it did not end in {STEP_LIMIT_SECONDS} s\n{self.last_words()}")
        found = int(os.read(self.statuses, 16))
        if found != status:
            raise Failure(f"it exited with {found}\n{self.last_words()}")
        return (self.logs / "output").read_text(errors="replace")

    def last_words(self) -> str:
        lines = []
        for name in ("output", "errors"):
            lines.extend((self.logs / name).read_text(errors="replace").splitlines()[-20:])
        return "\n".join(f"    {line}" for line in lines)

    def close(self) -> None:
        self.send("exit")
        self.bash.wait()


def run_step(shell: Shell, step: Step) -> None:
    try:
        shell.run(f"prepare_for {shlex.quote(step.text)}")
    except Failure as failure:
        raise Failure(f"its set-up failed: {failure}") from failure
    output = shell.run(step.script, step.status)
    last_line = output.strip().rpartition("\n")[2]
    if step.prints is not None and last_line != step.prints:
        raise Failure(f"it printed {last_line!r}, and not {step.prints!r}")


def run(page: Page, root: Path) -> Result:
    result = Result()
    shell = Shell(root)
    set_up = root / "repository" / set_up_script(page.path).relative_to(REPOSITORY)
    place = f"{page.name}: the set-up"
    try:
        shell.run('source "$MANUAL/terminals.sh"\nsource "$MANUAL/fixtures.sh"')
        if set_up.exists():
            shell.run(f"source {set_up}")
        for step in page.steps:
            place = f"{page.name}:{step.line}: {step.text}"
            started = time.monotonic()
            if step.script:
                run_step(shell, step)
            result.step_seconds.append(time.monotonic() - started)
        place = f"{page.name}: the end"
        shell.run("end_page")
        shell.close()
        result.cpu_seconds = sum(os.times()[:4])
    except Failure as failure:
        result.failure = f"{place}\n{failure}"
    return result
