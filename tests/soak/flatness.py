"""The rule for flatness: a figure's late median may pass its early median only by its tolerance."""

from dataclasses import dataclass
from statistics import median

from samples import Figure, Sample

# A shorter run is mostly warm-up.
LEAST_MINUTES = 3
LEAST_SAMPLES = 3
LEAST_LAPS = 2


@dataclass(frozen=True)
class Tolerance:
    share: float
    amount: float


# Old versions and keys that wait to expire are those of the last seconds, so a machine that slows down has fewer. The
# amounts for the index, the bytes and the keys are about what those come to at the default rate.
TOLERANCES = {
    Figure.ANONYMOUS: Tolerance(0.05, 1024),
    Figure.INDEX: Tolerance(0.05, 256),
    Figure.DESCRIPTORS: Tolerance(0, 2),
    Figure.LIVE: Tolerance(0.05, 256),
    Figure.USED: Tolerance(0.05, 2560),
    Figure.KEYS: Tolerance(0.05, 300),
    Figure.STORED_KEYS: Tolerance(0.05, 300),
    Figure.DISK: Tolerance(0, 256),
}


@dataclass(frozen=True)
class Comparison:
    """Two windows, as shares of the run."""

    name: str
    early: tuple[float, float]
    late: tuple[float, float]


# The long life is the middle third. Its first quarter is warm-up, and its second and fourth are compared.
WITHIN_LIFE = Comparison("within the long life", (5 / 12, 6 / 12), (7 / 12, 8 / 12))
# The first ninth of the run is warm-up. The rest of the first third is compared with the same lives of the last third.
ACROSS_LIVES = Comparison("across lives", (1 / 9, 3 / 9), (7 / 9, 9 / 9))
AT_REST = Comparison("by semel info", ACROSS_LIVES.early, ACROSS_LIVES.late)


def select(samples: list[Sample], window: tuple[float, float], seconds: float) -> list[Sample]:
    start, end = window
    # A kill at the very end of a window belongs to it, however the sum of the lives was rounded.
    rounding = 1e-9
    return [sample for sample in samples if start < sample.seconds / seconds - rounding <= end]


def compare(comparison: Comparison, samples: list[Sample], seconds: float) -> list[str]:
    """Prints the comparison, and returns its faults."""
    early = select(samples, comparison.early, seconds)
    late = select(samples, comparison.late, seconds)
    if min(len(early), len(late)) < LEAST_SAMPLES:
        return [f"too few samples to judge flatness {comparison.name}: run longer, or on a quieter machine"]
    counts = f"medians of {len(early)} and {len(late)} samples"
    print(f"\n{comparison.name:22}{'early':>8}{'late':>8}{'limit':>8}  ({counts})")
    faults: list[str] = []
    for figure, tolerance in TOLERANCES.items():
        if figure not in early[0].figures:
            continue
        before = median(sample.figures[figure] for sample in early)
        after = median(sample.figures[figure] for sample in late)
        limit = before * (1 + tolerance.share) + tolerance.amount
        verdict = "flat" if after <= limit else "GREW"
        print(f"  {figure.value:20}{before:8.0f}{after:8.0f}{limit:8.0f}  {verdict}")
        if after > limit:
            faults.append(f"{figure.value} grew {comparison.name}: from {before:.0f} to {after:.0f}, past {limit:.0f}")
    return faults


def judge(running: list[Sample], at_rest: list[Sample], seconds: float, laps: float) -> list[str]:
    faults = compare(WITHIN_LIFE, running, seconds)
    faults += compare(ACROSS_LIVES, running, seconds)
    faults += compare(AT_REST, at_rest, seconds)
    if laps < LEAST_LAPS:
        faults.append(f"the image was written over only {laps:.1f} times: raise --rate or --minutes")
    return faults


def describe_rule() -> str:
    lines = [
        "flatness:",
        "  A figure's median in a late window may pass its median in an early one by at most:",
    ]
    for figure, tolerance in TOLERANCES.items():
        lines.append(f"    {figure.value:15}{tolerance.share:4.0%} + {tolerance.amount:.0f}")
    lines.append("  The windows, as shares of the run, whose middle third has no kill:")
    for comparison in (WITHIN_LIFE, ACROSS_LIVES, AT_REST):
        early = "{:.0%} to {:.0%}".format(*comparison.early)
        late = "{:.0%} to {:.0%}".format(*comparison.late)
        lines.append(f"    {comparison.name:22}{early}, and {late}")
    lines.append(f"  The image must be written over at least {LEAST_LAPS} times.")
    lines.append(f"  A run of under {LEAST_MINUTES} minutes is not judged.")
    lines.append("  Memory levels off some 3 minutes after a start. In a run of under 36 that can count as growth.")
    return "\n".join(lines)
