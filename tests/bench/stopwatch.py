"""Times contenders side by side, and prints tables."""

import statistics
import time
from dataclasses import dataclass


@dataclass
class Timing:
    median: float
    spread: float  # Half the interquartile range, over the median.
    best: float

    def __str__(self):
        return f"{self.median * 1e3:.4g} ms ±{self.spread:.0%}"


def race(contenders, rounds=7, seconds_each=0.1):
    """Time each in turn, round after round, so that a change in the machine affects all alike."""
    repeats, seconds = {}, {name: [] for name in contenders}
    for name, run in contenders.items():
        run()
        start = time.perf_counter()
        run()
        repeats[name] = max(1, int(seconds_each / (time.perf_counter() - start)))
    for _ in range(rounds):
        for name, run in contenders.items():
            time.sleep(0.03)  # Lets the last contender's threads stop spinning.
            start = time.perf_counter()
            for _ in range(repeats[name]):
                run()
            seconds[name].append((time.perf_counter() - start) / repeats[name])
    timings = {}
    for name, values in seconds.items():
        low, median, high = statistics.quantiles(values, method="inclusive")
        timings[name] = Timing(median, (high - low) / 2 / median, min(values))
    return timings


def ratio(peer, ours):
    return f"{peer.median / ours.median:.2f}×"


def label(shape):
    return " × ".join(map(str, shape))


def table(title, header, rows):
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def markdown(header, rows):
    """Return a table as text, for a report."""
    return "\n".join(
        f"| {' | '.join(map(str, r))} |" for r in (header, ["---"] * len(header), *rows)
    )
