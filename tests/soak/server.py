"""The image, and the processes that format, serve and check it."""

import json
import select
import signal
import subprocess
from pathlib import Path
from typing import Any

from failure import Failure
from wire import TIMEOUT_SECONDS

IMAGE_BYTES = 64 << 20
SERVE_FLAGS = ["--listen", "127.0.0.1:0", "--retain", "2s", "--cache", "2MiB", "--log", "info"]


class Server:
    process: subprocess.Popen[bytes]

    def __init__(self, binary: Path, scratch: Path) -> None:
        self.binary = binary
        # The log lies outside the folder whose blocks are counted.
        self.log = scratch / "server.log"
        self.folder = scratch / "data"
        self.image = self.folder / "soak.img"
        self.is_running = False
        self.port = 0

    def run_tool(self, command: str, *flags: str) -> str:
        arguments = [str(self.binary), command, str(self.image), *flags]
        result = subprocess.run(arguments, capture_output=True, text=True, timeout=TIMEOUT_SECONDS)
        if result.returncode != 0:
            output = " ".join((result.stdout + result.stderr).split())
            raise Failure(f"semel {command} exited with {result.returncode}: {output[:2000]}")
        return result.stdout

    def format(self, ftl: str, partitions: int) -> None:
        self.folder.mkdir()
        self.run_tool("format", "--device=file", f"--size={IMAGE_BYTES}", f"--ftl={ftl}", f"--partitions={partitions}")

    def info(self) -> dict[str, Any]:
        """The server must not be running."""
        return dict(json.loads(self.run_tool("info", "--json")))

    def check(self) -> str:
        report = json.loads(self.run_tool("check", "--json"))
        if not report["ok"]:
            raise Failure(f"semel check found damage: {json.dumps(report)}")
        return json.dumps(report)

    def spawn(self) -> None:
        arguments = [str(self.binary), "serve", str(self.image), *SERVE_FLAGS]
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(arguments, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log)
        self.is_running = True

    def start(self) -> None:
        self.spawn()
        output = self.process.stdout
        assert output is not None
        readable, _, _ = select.select([output], [], [], TIMEOUT_SECONDS)
        line = output.readline().decode() if readable else ""
        if not line.startswith("ready on 127.0.0.1:"):
            raise Failure(f"the server did not get ready: it printed {line!r}")
        self.port = int(line.rpartition(":")[2])

    def end(self, how: signal.Signals) -> int:
        self.process.send_signal(how)
        self.process.communicate(timeout=TIMEOUT_SECONDS)
        self.is_running = False
        return self.process.returncode

    def kill(self) -> None:
        code = self.end(signal.SIGKILL)
        if code != -signal.SIGKILL:
            raise Failure(f"the server had exited with {code} before it was killed")

    def stop(self) -> None:
        code = self.end(signal.SIGTERM)
        if code != 0:
            raise Failure(f"the server exited with {code} from a clean stop")

    def abandon(self) -> None:
        if self.is_running:
            self.end(signal.SIGKILL)

    def log_lines(self) -> list[str]:
        if not self.log.exists():
            return []
        return self.log.read_text(errors="replace").splitlines()

    def check_log(self) -> None:
        for line in self.log_lines():
            if " ERROR " in line or "panicked" in line:
                raise Failure(f"the server logged: {line}")
