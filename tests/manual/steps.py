"""What the planner hands to a sandbox, and what comes back."""

import os
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path

HERE = Path(__file__).resolve().parent
REPOSITORY = HERE.parents[1]


class Treatment(Enum):
    RUN = "run"
    # A span whose command another step runs.
    REPEATED = "repeated"
    # A mention or a synopsis, which is held against --help.
    CHECKED = "only checked"
    EXEMPT = "exempt"


@dataclass(frozen=True)
class Step:
    line: int
    # As the page has it.
    text: str
    treatment: Treatment
    # What the page's shell is given, if anything.
    script: str = ""
    prints: str | None = None
    status: int = 0
    # What is known to be wrong before anything runs.
    fault: str | None = None


@dataclass(frozen=True)
class Page:
    path: Path
    steps: list[Step]

    @property
    def name(self) -> str:
        return os.path.relpath(self.path, REPOSITORY)


@dataclass
class Result:
    failure: str | None = None
    seconds: float = 0
    cpu_seconds: float = 0
    step_seconds: list[float] = field(default_factory=list)


def set_up_script(page: Path) -> Path:
    return HERE / "pages" / f"{page.stem}.sh"
