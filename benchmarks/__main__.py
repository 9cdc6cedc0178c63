"""List the benchmarks, or run one. ``NAME --help`` shows its options."""

import argparse
import inspect
import os
from collections.abc import Callable
from pathlib import Path

from benchmarks.common import Tables
from benchmarks.speed import (
    beside_peers,
    count_panels,
    growth,
    options,
    panels,
    readout,
    release,
    resampling,
    scale,
    stacks,
    workloads,
)
from benchmarks.speed import features as feature_speed
from benchmarks.validity import (
    across_fits,
    calibration,
    features,
    guarded_models,
    level_grid,
    panel_counts,
    paper_simulation,
    placebo,
    readouts,
    real_data,
    subgroups,
    surveys_and_series,
)

RESULTS = Path(__file__).parents[1] / "doc" / "results"

# A benchmark yields its tables. Its docstring describes it, and its parameters are
# its options.
Benchmark = Callable[..., Tables]
SPEED: dict[str, Benchmark] = {
    "release": release.run,
    "peers": beside_peers.double_selection,
    "models": beside_peers.models,
    "guard": options.guard,
    "treatment": options.treatment,
    "floor": options.floor,
    "resampling": resampling.run,
    "feature_speed": feature_speed.run,
    "fixed_effects": panels.run,
    "count_panels": count_panels.run,
    "jobs": growth.jobs,
    "growth": growth.run,
    "scale": scale.in_memory,
    "dask": scale.from_parquet,
    "families": scale.families,
    "stacks": stacks.run,
    "readout": readout.run,
}
VALIDITY: dict[str, Benchmark] = {
    "real_data": real_data.run,
    "guarded_models": guarded_models.run,
    "panel_counts": panel_counts.run,
    "subgroups": subgroups.run,
    "surveys_and_series": surveys_and_series.run,
    "placebo": placebo.run,
    "level_grid": level_grid.run,
    "features": features.run,
    "across_fits": across_fits.run,
    "readouts": readouts.run,
    "calibration": calibration.run,
    "paper_simulation": paper_simulation.run,
}
OPTIONS: dict[str, dict] = {
    "only": {"nargs": "+", "metavar": "PART", "help": "some of: %(choices)s"},
    "repetitions": {"type": int, "help": "samples to draw (%(default)s)"},
    "cells": {"type": int, "help": "designs to draw (%(default)s)"},
    "nulls": {"type": int, "help": "true nulls in each (%(default)s)"},
    "jobs": {"type": int, "help": "processes; -1 is one a core (%(default)s)"},
    "timeout": {"type": float, "help": "seconds for a peer's run (%(default)s)"},
    "rounds": {"type": int, "help": "runs of each side (%(default)s)"},
    "baseline": {"choices": release.COMMITS, "help": "the release (%(default)s)"},
}


def _headline(benchmark: Benchmark) -> str:
    return inspect.getdoc(benchmark).splitlines()[0]


def _listing() -> str:
    lines = []
    for title, benchmarks in ("speed", SPEED), ("validity", VALIDITY):
        lines.append(f"\n{title}:")
        lines += [f"  {name:20}{_headline(run)}" for name, run in benchmarks.items()]
    return "\n".join(lines).strip()


def _add_options(command: argparse.ArgumentParser, benchmark: Benchmark) -> None:
    for name, parameter in inspect.signature(benchmark).parameters.items():
        parts = {"choices": parameter.default} if name == "only" else {}
        command.add_argument(
            f"--{name}", default=parameter.default, **parts, **OPTIONS[name]
        )
    # The manual must never get the figures of shrunken problems.
    either = command.add_mutually_exclusive_group()
    either.add_argument("--save", action="store_true", help="write to doc/results")
    if benchmark in SPEED.values():
        either.add_argument(
            "--tiny", action="store_true", help="shrink the problems, to see it run"
        )


def _make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog=_listing(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    commands = parser.add_subparsers(dest="name", metavar="NAME", help="see below")
    for name, benchmark in (SPEED | VALIDITY).items():
        description = inspect.getdoc(benchmark)
        _add_options(commands.add_parser(name, description=description), benchmark)
    return parser


def main() -> None:
    parser = _make_parser()
    chosen = vars(parser.parse_args())
    if (name := chosen.pop("name")) is None:
        parser.print_help()
        return
    if chosen.pop("tiny", False):
        os.environ[workloads.TINY] = "1"
    saves = chosen.pop("save")
    for title, table in (SPEED | VALIDITY)[name](**chosen):
        print(f"\n{title}\n{table.to_string(index=False)}", flush=True)
        if saves:
            table.to_csv(RESULTS / f"{title}.csv", index=False)


if __name__ == "__main__":
    main()
