"""When the server is killed: short lives for a third of the run, one long life, and the same short lives again.

The last third repeats the first, so that the two can be compared with processes of the same ages.
"""

from random import Random

SHORT_LIVES = 20
LEAST_MEAN_LIFE_SECONDS = 4


def plan_lives(seconds: float, rng: Random) -> list[float]:
    """The seconds of load in each life."""
    third = seconds / 3
    count = min(SHORT_LIVES, int(third / LEAST_MEAN_LIFE_SECONDS))
    shares = [rng.uniform(0.2, 1.8) for _ in range(max(count, 2))]
    short_lives = [third * share / sum(shares) for share in shares]
    return [*short_lives, third, *short_lives]
