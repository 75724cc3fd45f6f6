"""The command line, and the verdict."""

import argparse
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import redis

from failure import Failure
from flatness import LEAST_MINUTES, describe_rule, judge
from plants import PLANTS, Plant
from server import Server
from soak import Soak

DESCRIPTION = """\
Serves a small image under mixed load with collections, scripts, expiry and kills. It passes if every
reply agrees with a model, no acknowledged write is lost, memory and space stay flat, and `semel check`
is clean. Otherwise it exits with 1. The seed fixes the times of the kills and the random numbers. The
load also depends on the clock, so no run repeats exactly.
"""


def parse_arguments() -> argparse.Namespace:
    plants = "\n".join(f"  {name:17}{plant.__doc__}" for name, plant in PLANTS.items())
    parser = argparse.ArgumentParser(
        prog="tests/soak/run",
        description=DESCRIPTION,
        epilog=f"{describe_rule()}\n\nplants:\n{plants}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("binary", type=Path, metavar="BINARY", help="the semel to test")
    parser.add_argument("--minutes", type=float, default=60, help="of load; restarts come on top (default: 60)")
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="(default: 1)")
    parser.add_argument("--ftl", choices=["mftl", "skimpy", "vftl"], default="mftl", help="(default: mftl)")
    parser.add_argument("--partitions", type=int, default=1, metavar="N", help="(default: 1)")
    parser.add_argument("--rate", type=int, default=1000, metavar="N", help="requests a second (default: %(default)s)")
    parser.add_argument("--plant", choices=PLANTS, metavar="FAULT", help="plant a fault, to see the run fail")
    arguments = parser.parse_args()
    if not arguments.binary.is_file():
        parser.error(f"{arguments.binary} is not a file")
    if not 0 < arguments.minutes < float("inf"):
        parser.error("--minutes must be a positive number")
    if min(arguments.rate, arguments.partitions) < 1:
        parser.error("--rate and --partitions must be positive")
    plants_leak = arguments.plant is not None and PLANTS[arguments.plant].is_leak
    if plants_leak and arguments.minutes < LEAST_MINUTES:
        parser.error(f"a leak shows only in a run that judges flatness: give --minutes {LEAST_MINUTES} or more")
    return arguments


def print_totals(soak: Soak, wall_seconds: float) -> None:
    for name, count in sorted(soak.workload.tally.items()):
        print(f"{count:10}  {name}")
    print(f"{soak.laps:10.1f}  times that the image was written over")
    print(f"{wall_seconds:10.0f}  seconds in all")
    print(f"{time.process_time() / wall_seconds:10.2f}  of a core for the clients")
    print(f"{soak.server_cpu_seconds / wall_seconds:10.2f}  of a core for the server")


def find_faults(arguments: argparse.Namespace, server: Server) -> list[str]:
    seconds = arguments.minutes * 60
    plant = PLANTS.get(arguments.plant, Plant)()
    soak = Soak(server, plant, seconds, arguments.seed, arguments.rate)
    started = time.monotonic()
    try:
        server.format(arguments.ftl, arguments.partitions)
        soak.run()
    except (Failure, redis.RedisError, subprocess.TimeoutExpired, OSError) as error:
        print("\nThe end of the server's log:", *server.log_lines()[-5:], sep="\n  ")
        return [f"in life {soak.life}, after {soak.seconds:.0f} s of load: {error}"]
    print_totals(soak, time.monotonic() - started)
    if arguments.minutes < LEAST_MINUTES:
        return []
    return judge(soak.running, soak.at_rest, seconds, soak.laps)


def print_verdict(faults: list[str], minutes: float) -> None:
    print()
    for fault in faults:
        print(f"FAILED: {fault}")
    if faults:
        return
    if minutes < LEAST_MINUTES:
        print(f"PASSED as a smoke test. A run of under {LEAST_MINUTES} minutes does not judge flatness.")
    else:
        print("PASSED: no write was lost, check is clean, and memory and space are flat.")


def main() -> int:
    arguments = parse_arguments()
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    for ending in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(ending) != signal.SIG_IGN:
            signal.signal(ending, lambda _number, _frame: sys.exit("FAILED: interrupted"))
    print(", ".join(f"{name} {value}" for name, value in vars(arguments).items() if value is not None))
    scratch = Path(tempfile.mkdtemp(prefix="semel-soak-"))
    server = Server(arguments.binary.resolve(), scratch)
    keeps_evidence = False
    try:
        faults = find_faults(arguments, server)
        keeps_evidence = bool(faults) and arguments.plant is None and server.image.exists()
    finally:
        server.abandon()
        if not keeps_evidence:
            shutil.rmtree(scratch)
    print_verdict(faults, arguments.minutes)
    if keeps_evidence:
        print(f"The image and the server's log are kept in {scratch}")
    return 1 if faults else 0
