"""The only commands that are not run, each with the reason and the nearest real check."""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from steps import REPOSITORY
from usage import FLAG

# Gives the faults of a command.
Check = Callable[[str], Iterator[str]]


def in_crates(pattern: str) -> Iterator[Path]:
    """Leaves out `target`, which is large."""
    for manifest in REPOSITORY.glob("*/Cargo.toml"):
        yield from manifest.parent.glob(pattern)


@cache
def sources(*patterns: str) -> str:
    paths = [path for pattern in patterns for path in REPOSITORY.glob(pattern)]
    return "\n".join(path.read_text() for path in paths)


def script_has_its_flags(command: str) -> Iterator[str]:
    script = command.split()[0]
    if not os.access(REPOSITORY / script, os.X_OK):
        yield f"there is no script {script}"
    for flag in FLAG.findall(command):
        if flag != "--help" and flag not in sources(script, f"{script.removesuffix('/run')}/*.py"):
            yield f"{script} has no flag {flag}"


def benchmark_has_its_flags_and_parts(command: str) -> Iterator[str]:
    yield from script_has_its_flags("benches/run")
    source = sources("benches/src/*.rs")
    for flag in FLAG.findall(command):
        field = flag.removeprefix("--").replace("-", "_")
        if field != "help" and f" {field}: " not in source:
            yield f"benches/run has no flag {flag}"
    for parts in re.findall(r"--only ([a-z,-]+)", command):
        for part in parts.split(","):
            if f"Part::{part.title().replace('-', '')} " not in source:
                yield f"benches/run has no part {part}"


def cargo_names_what_exists(command: str) -> Iterator[str]:
    manifests = "\n".join(path.read_text() for path in in_crates("**/Cargo.toml"))
    tests = sources("tests/src/**/*.rs")
    for folder in re.findall(r"--path (?:PATH/TO/semel/)?(\S+)", command):
        if not (REPOSITORY / folder / "Cargo.toml").exists():
            yield f"there is no crate in {folder}"
    for name in re.findall(r" (?:-p|--test|--example) (\S+)", command):
        is_file = any(path.stem == name for path in in_crates("**/*.rs"))
        if not is_file and f'name = "{name}"' not in manifests:
            yield f"there is no package or target {name}"
    for variable in re.findall(r"\b([A-Z_]+)=", command):
        if f'"{variable}"' not in tests:
            yield f"no test reads {variable}"
    for name in re.findall(r" -- (?:--\S+ )*(\w+)$", command):
        if not re.search(rf"fn \w*{name}", tests):
            yield f"there is no test with {name} in its name"


def unit_exists(command: str) -> Iterator[str]:
    for unit in re.findall(r" (semel\S*)", command):
        if not (REPOSITORY / "docs" / unit).with_suffix(".service").exists():
            yield f"there is no unit {unit}"


def qemu_runs_the_same(command: str) -> Iterator[str]:
    same = re.sub(r"/dev/\w+", "/dev/nvme0n1", command)
    if same not in sources("tests/devices/zoned").splitlines():
        yield f"tests/devices/zoned does not run `{same}`"


@dataclass(frozen=True)
class Exemption:
    pattern: str
    reason: str
    check: Check


EXEMPTIONS = [
    Exemption(r"tests/(run|layout\.py|manual/run)\b", "tests/run is what runs this, and those", script_has_its_flags),
    Exemption(r"tests/upgrade\b", "it needs the binary of an earlier release", script_has_its_flags),
    Exemption(r"tests/redis-suite\b", "it fetches Redis's sources, and takes minutes", script_has_its_flags),
    Exemption(r"tests/soak/run\b", "a soak takes minutes or hours", script_has_its_flags),
    Exemption(r"tests/fuzz/run\b", "it compiles, and fuzzes for minutes", script_has_its_flags),
    Exemption(r"tests/install\b", "it makes whole release builds", script_has_its_flags),
    Exemption(r"tests/releases/save\b", "it writes a release's fixtures, once for each", script_has_its_flags),
    Exemption(r"benches/run\b", "it needs a release build and the peers", benchmark_has_its_flags_and_parts),
    Exemption(
        r"([A-Z_]+=\S+ )*cargo (add|build|doc|install|package|test)\b",
        "it compiles, or runs the tests that this is one of",
        cargo_names_what_exists,
    ),
    Exemption(
        r"systemctl ",
        "no systemd runs here; pages/server.sh verifies the unit, and runs its ExecStart as its user",
        unit_exists,
    ),
    Exemption(r"semel format /dev/\w+ --device zoned", "it needs a zoned drive", qemu_runs_the_same),
]


def find(command: str) -> Exemption | None:
    for exemption in EXEMPTIONS:
        if re.match(exemption.pattern, command):
            return exemption
    return None
