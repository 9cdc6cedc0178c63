"""Time and memory beside the peers that are installed."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.common import Tables, digits
from benchmarks.speed import peers, workloads
from benchmarks.speed.measure import Timing, in_new_process, timed

_ROUNDS = 3
# A peer that needs longer than this for one run is not run again.
_SECONDS_FOR_ROUNDS = 15


def _spread_out(targets: list[int], count: int) -> np.ndarray:
    return ((np.arange(count) + 0.5) * len(targets) / count).astype(int)


def _time_selection(workload: str, tool: str) -> Timing:
    load, count = workloads.DOUBLE_SELECTION[workload]
    problem = load()
    if tool == "skhdm":
        return timed(partial(peers.ours, problem), 5)
    if tool != "R hdm":
        __import__(tool.lower())  # Importing is not timed.
    some = [problem.targets[place] for place in _spread_out(problem.targets, count)]
    timing = timed(
        partial(peers.DOUBLE_SELECTION[tool], problem._replace(targets=some))
    )
    if isinstance(timing.result, tuple):
        return timing._replace(result=timing.result[0], seconds=timing.result[1])
    return timing


def _time_model(name: str, tool: str) -> Timing:
    kind, ours, theirs = peers.MODELS[name]
    problem = workloads.for_model(kind)
    if tool == "skhdm":
        return timed(partial(ours, problem), 5)
    __import__(tool)
    return timed(partial(theirs, problem))


def _race(task: partial, tools: list[str], timeout: float) -> dict[str, list[Timing]]:
    """Run the tools in turns, each time in a new process."""
    runs: dict[str, list[Timing]] = {tool: [] for tool in tools}
    for number in range(_ROUNDS):
        for tool, done in runs.items():
            is_wanted = number == 0 or (done and done[0].seconds < _SECONDS_FOR_ROUNDS)
            if is_wanted and (timing := in_new_process(task, tool, timeout=timeout)):
                done.append(timing)
    return runs


def _median(runs: list[Timing]) -> float:
    return float(np.median([run.seconds for run in runs]))


def double_selection(timeout: float = 120) -> Tables:
    """Time double selection beside statspai, hdmpy, DoubleML and hdm."""
    tools, rows = list(filter(peers.is_installed, peers.DOUBLE_SELECTION)), []
    for workload, (load, count) in workloads.DOUBLE_SELECTION.items():
        try:
            targets = load().targets
        except FileNotFoundError as error:
            print(f"Leaving out {workload}: {error}")
            continue
        runs = _race(partial(_time_selection, workload), tools, timeout)
        ours = runs["skhdm"]
        for tool, timings in runs.items():
            row = {"Workload": workload if timings is ours else "", "Tool": tool}
            if not timings:
                row["Seconds"] = f"over {timeout:.0f} for {count} of {len(targets)}"
            elif timings is ours:
                row["Seconds"] = digits(_median(ours))
            else:
                seconds = _median(timings) * len(targets) / count
                gaps = ours[0].result[_spread_out(targets, count)] - timings[0].result
                row["Seconds"] = f"{digits(seconds)} (from {count} of {len(targets)})"
                row |= {
                    "Ratio": digits(seconds / _median(ours)),
                    "Largest gap": f"{np.abs(gaps).max():.0e}",
                }
            if timings:
                row |= {
                    "Peak MB": f"{max(t.peak_mb for t in timings):,.0f}",
                    "Runs": str(len(timings)),
                }
            rows.append(row)
    columns = ["Workload", "Tool", "Seconds", "Ratio", "Largest gap", "Peak MB", "Runs"]
    yield "speed_peers", pd.DataFrame(rows, columns=columns).fillna("")


def models(timeout: float = 120) -> Tables:
    """Time logits, instruments and treatments beside statspai."""
    tools, rows = list(filter(peers.is_installed, ["skhdm", "statspai"])), []
    for name in peers.MODELS:
        runs = _race(partial(_time_model, name), tools, timeout)
        ours, row = (
            runs["skhdm"],
            {"Model": name, "skhdm, s": digits(_median(runs["skhdm"]))},
        )
        if theirs := runs.get("statspai"):
            row["statspai, s"] = digits(_median(theirs))
            row["Ratio"] = digits(_median(theirs) / _median(ours))
            row["Largest gap"] = (
                f"{np.abs(ours[0].result - theirs[0].result).max():.0e}"
            )
            row["Runs"] = str(len(theirs))
        elif theirs is not None:
            row["statspai, s"] = f"over {timeout:.0f}"
        rows.append(row)
    yield "speed_models", pd.DataFrame(rows).fillna("")
