"""Runs a page where it can reach and change nothing but what it has started itself.

The page has its own network, mounts and processes. The machine's files are read-only, its devices and sockets are
hidden, and all that is written lies in memory. When the first process of the sandbox ends, the kernel ends the others.
"""

import ctypes
import os
import pickle
import shutil
import stat
import struct
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import shell
from steps import REPOSITORY, Page, Result

NAMESPACES = ("net", "mnt", "pid", "ipc")
UNSHARE = ["unshare", "--net", "--mount", "--ipc"]
OWN_PROCESSES = ["--pid", "--kill-child", "--mount-proc"]
REFUSAL = "a page runs only in namespaces of its own; use tests/manual/run"

ROOT = Path("/run/manual")
CHARACTER_DEVICES = {"null": (1, 3), "zero": (1, 5), "random": (1, 8), "urandom": (1, 9), "fuse": (10, 229)}

SYS_MOUNT_SETATTR = 442
AT_FDCWD = -100
AT_RECURSIVE = 0x8000
MOUNT_ATTR_RDONLY = 1
MOUNT_ATTR_NODEV = 4


@dataclass(frozen=True)
class Request:
    page: Page
    binary: Path
    outer_namespaces: set[str]


def namespaces() -> set[str]:
    return {os.readlink(f"/proc/self/ns/{kind}") for kind in NAMESPACES}


def launch(unshare: list[str], page: Page, binary: Path) -> subprocess.CompletedProcess[bytes]:
    request = pickle.dumps(Request(page, binary, namespaces()))
    environment = {"PATH": os.environ["PATH"] + ":/usr/sbin:/sbin"}
    command = [*unshare, sys.executable, "-BS", __file__]
    return subprocess.run(command, input=request, capture_output=True, env=environment)


def run(page: Page, binary: Path) -> Result:
    faults = [f"{page.name}:{step.line}: {step.text}\n{step.fault}" for step in page.steps if step.fault]
    if faults:
        return Result("\n".join(faults))
    if not any(step.script for step in page.steps):
        return Result(step_seconds=[0] * len(page.steps))
    started = time.monotonic()
    finished = launch(UNSHARE + OWN_PROCESSES, page, binary)
    if finished.returncode != 0:
        return Result(f"{page.name}: the sandbox failed\n{finished.stderr.decode()}")
    result: Result = pickle.loads(finished.stdout)
    result.seconds = time.monotonic() - started
    return result


def refuses_without_pid_namespace(binary: Path) -> bool:
    finished = launch(UNSHARE, Page(Path("empty.md"), []), binary)
    return REFUSAL in finished.stderr.decode()


def call(*command: str | Path) -> None:
    subprocess.run(command, check=True)


def make_read_only() -> None:
    """`mount` cannot do this to a whole tree before util-linux 2.39."""
    attributes = struct.pack("4Q", MOUNT_ATTR_RDONLY | MOUNT_ATTR_NODEV, 0, 0, 0)
    libc = ctypes.CDLL(None, use_errno=True)
    size = ctypes.c_size_t(len(attributes))
    if libc.syscall(SYS_MOUNT_SETATTR, AT_FDCWD, b"/", AT_RECURSIVE, attributes, size) != 0:
        raise OSError(ctypes.get_errno(), "cannot make the machine's files read-only")


def mount_memory(folder: str, mode: str) -> None:
    call("mount", "--no-mtab", "-t", "tmpfs", "-o", f"mode={mode}", "tmpfs", folder)


def make_devices() -> None:
    mount_memory("/dev", "755")
    for name, numbers in CHARACTER_DEVICES.items():
        os.mknod(f"/dev/{name}", stat.S_IFCHR, os.makedev(*numbers))
        os.chmod(f"/dev/{name}", 0o666)
    os.symlink("/proc/self/fd", "/dev/fd")
    for descriptor, name in enumerate(("stdin", "stdout", "stderr")):
        os.symlink(f"fd/{descriptor}", f"/dev/{name}")
    os.mkdir("/dev/shm")
    os.chmod("/dev/shm", 0o1777)


def make_folders(binary: Path) -> None:
    """The page's folder looks like a checkout after a release build, whose binary is on the PATH."""
    mount_memory("/run", "755")
    for folder in ("repository", "bin", "logs", "page/target/release"):
        (ROOT / folder).mkdir(parents=True)
    (ROOT / "semel").touch()
    call("mount", "--bind", binary, ROOT / "semel")
    call("mount", "--bind", REPOSITORY, ROOT / "repository")
    mount_memory("/tmp", "1777")
    for entry in (ROOT / "repository").iterdir():
        is_source = (entry / "Cargo.toml").exists() or entry.name == "docs"
        if is_source:
            (ROOT / "page" / entry.name).symlink_to(entry)
    for folder in ("bin", "page/target/release"):
        shutil.copy(ROOT / "repository/tests/manual/shrink", ROOT / folder / "semel")


def main() -> None:
    if os.getpid() != 1:
        sys.exit(REFUSAL)
    request: Request = pickle.load(sys.stdin.buffer)
    if namespaces() & request.outer_namespaces:
        sys.exit(REFUSAL)
    os.umask(0o022)
    make_read_only()
    make_devices()
    make_folders(request.binary)
    call("ip", "link", "set", "lo", "up")
    call("ip", "address", "add", "10.0.0.1/24", "dev", "lo")
    pickle.dump(shell.run(request.page, ROOT), sys.stdout.buffer)


if __name__ == "__main__":
    main()
