"""The run: life after life of throttled load, each ended by a kill and followed by a verification of everything.

Its clock counts only the time under load, so slow restarts take nothing from a life.
"""

import time
from contextlib import closing
from random import Random

from plants import Plant
from samples import PAGE_BYTES, Figure, Sample, measure_at_rest, measure_running, read_info, table_header, table_row
from schedule import plan_lives
from server import IMAGE_BYTES, Server
from wire import Wire
from workload import ROUND_REQUESTS, Workload

SAMPLES = 720
LEAST_SAMPLE_SECONDS = 0.5
TABLE_ROWS = 60
RECOVERY_KILL_CHANCE = 0.25


class Ticker:
    def __init__(self, interval: float) -> None:
        self.interval = interval
        self.due = interval

    def is_due(self, seconds: float) -> bool:
        if seconds < self.due:
            return False
        self.due = (seconds // self.interval + 1) * self.interval
        return True


class Soak:
    def __init__(self, server: Server, plant: Plant, seconds: float, seed: int, rate: int) -> None:
        self.server = server
        self.plant = plant
        self.round_seconds = ROUND_REQUESTS / rate
        self.rng = Random(f"kills {seed}")
        self.lives = plan_lives(seconds, self.rng)
        self.workload = Workload(Random(f"load {seed}"))
        self.sample_ticker = Ticker(max(seconds / SAMPLES, LEAST_SAMPLE_SECONDS))
        self.row_ticker = Ticker(max(seconds / TABLE_ROWS, 1))
        self.plant_ticker = Ticker(1)
        self.running: list[Sample] = []
        self.at_rest: list[Sample] = []
        self.life = 1
        self.seconds = 0.0
        self.laps = 0.0
        self.server_cpu_seconds = 0.0

    def run(self) -> None:
        self.server.start()
        with closing(Wire(self.server.port)) as wire:
            self.workload.populate(wire)
        print(table_header())
        for length in self.lives[:-1]:
            self.live(length)
            self.crash()
            self.restart()
        self.live(self.lives[-1])
        self.finish()

    def live(self, length: float) -> None:
        self.workload.connect(self.server.port)
        end = self.seconds + length
        origin = time.monotonic() - self.seconds
        with closing(Wire(self.server.port)) as wire:
            while self.seconds < end:
                # After a stall the load goes on at its rate, and does not catch up.
                next_round = time.monotonic() + self.round_seconds
                self.observe(wire)
                self.workload.churn_connections(self.server.port)
                self.workload.run_round()
                time.sleep(max(next_round - time.monotonic(), 0))
                self.seconds = min(time.monotonic() - origin, end)
            info = read_info(wire)
        # Programs are counted over the whole life of the image.
        self.laps = int(info["flash_programs"]) * PAGE_BYTES / IMAGE_BYTES
        self.server_cpu_seconds += float(info["used_cpu_sys"]) + float(info["used_cpu_user"])

    def observe(self, wire: Wire) -> None:
        if self.plant_ticker.is_due(self.seconds):
            self.plant.each_second(wire, self.server.port)
        if not self.sample_ticker.is_due(self.seconds):
            return
        sample = self.sample(measure_running(self.server, wire))
        self.running.append(sample)
        if self.row_ticker.is_due(self.seconds):
            print(table_row(sample))

    def sample(self, figures: dict[Figure, float]) -> Sample:
        return Sample(self.seconds, self.life, self.workload.tally["requests"], figures)

    def crash(self) -> None:
        delay_seconds = self.rng.choice([0, self.rng.uniform(0, 0.005)])

        def kill() -> None:
            time.sleep(delay_seconds)
            self.server.kill()

        self.workload.run_fatal_round(kill)
        self.workload.disconnect()
        self.workload.tally["kills under load"] += 1
        self.at_rest.append(self.sample(measure_at_rest(self.server)))
        if self.rng.random() < RECOVERY_KILL_CHANCE:
            self.server.spawn()
            time.sleep(self.rng.uniform(0, 0.1))
            self.server.kill()
            self.workload.tally["kills during a start"] += 1

    def restart(self) -> None:
        self.life += 1
        self.server.start()
        with closing(Wire(self.server.port)) as wire:
            self.plant.after_restart(wire, self.workload.slots)
            self.workload.verify_everything(wire)
        self.server.check_log()

    def finish(self) -> None:
        self.workload.disconnect()
        with closing(Wire(self.server.port)) as wire:
            self.workload.verify_everything(wire)
        self.server.stop()
        self.server.check_log()
        self.plant.after_stop(self.server.image, self.workload.slots)
        print(f"\ncheck is clean: {self.server.check()}")
