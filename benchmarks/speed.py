"""Time and memory, beside any installed peers: ``python -m benchmarks.speed``."""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import (
    panels,
    peers,
    release,
    resampling,
    scale,
    treatment_speed,
    workloads,
)
from benchmarks.common import digits, publish
from benchmarks.measure import Timing, in_new_process, in_turns, timed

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


def double_selection(timeout: float) -> pd.DataFrame:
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
    return pd.DataFrame(rows, columns=columns).fillna("")


def models(timeout: float) -> pd.DataFrame:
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
    return pd.DataFrame(rows).fillna("")


def _measurements(tasks: tuple, timeout: float) -> pd.DataFrame:
    rows = [row for task in tasks for row in in_new_process(task)]
    return pd.DataFrame(rows, columns=["Measurement", "Result"])


def guard(timeout: float) -> pd.DataFrame:
    """Time guarded fits in turns with unguarded ones, whose check is included."""
    rows = []
    for workload, (load, _) in workloads.DOUBLE_SELECTION.items():
        try:
            problem = load()
        except FileNotFoundError as error:
            print(f"Leaving out {workload}: {error}")
            continue
        fits = [scale.fitter(problem, guard=on) for on in (False, True)]
        with warnings.catch_warnings(action="ignore"):
            plain, guarded = in_turns(fits, 9)
        rows.append([workload, *map(digits, (plain, guarded, guarded / plain))])
    return pd.DataFrame(
        rows, columns=["Workload", "Unguarded, s", "Guarded, s", "Ratio"]
    )


def fixed_effects(timeout: float) -> pd.DataFrame:
    return pd.DataFrame([panels.race(*case, timeout) for case in panels.CASES]).fillna(
        ""
    )


SUITES = {
    "fixed_effects": fixed_effects,
    "guard": guard,
    "treatment": treatment_speed.race,
    "release": release.race,
    "families": release.families,
    "resampling": resampling.race,
    "jobs": scale.jobs,
    "peers": double_selection,
    "models": models,
    "scale": partial(_measurements, scale.IN_MEMORY),
    "dask": partial(_measurements, (scale.on_dask,)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(SUITES), default=list(SUITES))
    parser.add_argument(
        "--timeout", type=float, default=120, help="seconds for a peer's run"
    )
    parser.add_argument(
        "--save", action="store_true", help="update the manual's tables"
    )
    options = parser.parse_args()
    for name in options.only:
        publish(f"speed_{name}", SUITES[name](options.timeout), options.save)


if __name__ == "__main__":
    main()
