"""Speed and memory beside the peers, in one run, with reach=10 unless said. Use a quiet machine.

    python benchmarks/speed.py [--quick]

The cohorts are kept in the temporary folder. --quick leaves out the large ones, which take most of the time.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import mean, median
from typing import Any

from measures import seconds
from workload import surface_cohort, volume_cohort

REPEATS = 3
THREAD_ROUNDS = 15  # a fit is short, and a shared machine moves its time by a fifth
REST = 20  # s: a virtual machine has by then handed its free memory back to its host
TENFOLD_EDGE = 0.93  # mm: ten times the voxels of 2 mm


def measure(name: str, environment: dict[str, str] | None = None, **arguments: Any) -> Any:
    command = [sys.executable, str(Path(__file__).with_name("measures.py")), name, json.dumps(arguments)]
    done = subprocess.run(command, env=os.environ | (environment or {}), stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def row(
    name: str, ours: str, peer: str, figure: float, unit: str, target: float, at_least: bool = False
) -> None:
    met = figure >= target if at_least else figure <= target
    wanted = f"{'>=' if at_least else '<='} {target:g} {unit}"
    print(
        f"| {name} | {ours} | {peer} | {figure:.3g} {unit} | {wanted} | {'yes' if met else 'NO'} |",
        flush=True,
    )


def ratio(name: str, ours: float, peer_name: str, peer: float, target: float) -> None:
    row(name, f"{ours:.3g} s", f"{peer_name}: {peer:.3g} s", ours / peer, "x", target)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    volume_cohort()
    surface_cohort()
    print("| Measure | SVCM | Beside | Figure | Target | Met |\n|---|---|---|---|---|---|")

    turns = [  # so that a slow spell of the machine falls on all alike
        {
            "fit": measure("whole_fit"),
            "by hand": {"seconds": measure("by_hand")},
            "nilearn": {"seconds": measure("nilearn_fit")},
            **{more: measure("whole_fit", more=more) for more in ("measure", "covariate", "gaps")},
            "permutation": measure("our_corrections", exact=True),
            "tfce": {"seconds": measure("nilearn_corrections", tfce=True)},
        }
        for _ in range(REPEATS)
    ]
    taken = {name: median(turn[name]["seconds"] for turn in turns) for name in turns[0]}
    whole, fit = (
        taken["fit"],
        sorted((turn["fit"] for turn in turns), key=lambda run: run["seconds"])[REPEATS // 2],
    )
    ratio("One `fwe` permutation", taken["permutation"], "nilearn, TFCE", taken["tfce"], 0.1)
    ratio("The whole fit", whole, "by hand", taken["by hand"], 1.5)
    ratio("The whole fit", whole, "nilearn `SecondLevelModel`", taken["nilearn"], 0.14)
    row(
        "Peak memory",
        "",
        "",
        max(turn[name]["peak_gb"] for turn in turns for name in ("fit", "permutation")),
        "GB",
        1.5,
    )
    rounds = [thread_round() for _ in range(THREAD_ROUNDS)]
    one, two, apart = map(median, zip(*rounds, strict=True))
    row("Two threads", f"{two:.3g} s", f"one: {one:.3g} s", one / two, "x", 1.7, at_least=True)
    ratio("Two measures, tested jointly", taken["measure"], "one", whole, 2.3)
    ratio("An image as a covariate", taken["covariate"], "none", whole, 2)
    ratio("A quarter of the images cut short", taken["gaps"], "none", whole, 2)
    ratio("2 x 163,842 vertices", measure("whole_fit", mesh=True)["seconds"], "the volume", whole, 3)
    volume, mesh = (measure("whole_fit", reach=None, mesh=mesh)["seconds"] for mesh in (False, True))
    ratio("The paper's radii: the fit", volume, "by hand", taken["by hand"], 3)
    ratio("The paper's radii: those vertices", mesh, "the volume", volume, 3)
    radii = measure("our_corrections", exact=True, reach=None)["seconds"]
    ratio("The paper's radii: a permutation", radii, "nilearn, TFCE", taken["tfce"], 0.35)

    command = [Path(sys.executable).with_name("svcm"), "--help"]
    helps = [seconds(lambda: subprocess.run(command, capture_output=True, check=True)) for _ in range(5)]
    row("`svcm --help`", "", "", median(helps), "s", 0.5)
    with tempfile.TemporaryDirectory() as cache:
        row("First compilation", "", "", measure("first_compilation", {"NUMBA_CACHE_DIR": cache}), "s", 20)
    if not quick:
        large_cohorts(fit["locations"])

    print("\n" + "; ".join(f"{stage} {part:.2f} s" for stage, part in fit["stages"].items()))
    gains = sorted(one / two for one, two, _ in rounds)
    print(f"Two threads, round by round: {' '.join(f'{gain:.2f}' for gain in gains)}")
    print(f"Two processes that share nothing get {2 * one / apart:.2f} times as much done as one.")
    rested, again = measure("fresh_gigabyte", rest=REST)
    print(f"A fresh gigabyte takes {rested:.2f} s after a rest, and {again:.2f} s when just freed.")
    for name, least in measure("machine_limit").items():
        print(
            f"By {name} alone a permutation needs {least:.3f} s: {least / taken['permutation']:.0%} of ours."
        )


def thread_round() -> tuple[float, float, float]:
    """The fit with one thread, with two, and with one beside a second such fit: all that the cores give."""

    def fit(threads: int) -> float:
        return measure("whole_fit", threads=threads)["seconds"]

    with ThreadPoolExecutor(2) as pool:
        return fit(1), fit(2), mean(pool.map(fit, (1, 1)))


def beside_workload(name: str, target: float, locations: int | None = None, **arguments: Any) -> None:
    """A large fit over the workload's just before and after, since a shared machine's load drifts.

    All three begin from rest. Memory that another process has just freed can be a hundred times quicker to
    take, and there would be enough of it for the workload alone. With `locations`, it is for as many.
    """
    before, large, after = (measure("whole_fit", rest=REST, **each) for each in ({}, arguments, {}))
    share = locations / large["locations"] if locations else 1
    for kind, label in (("seconds", name), ("computing", "The same in user CPU time")):
        ratio(label, share * large[kind], "the workload", (before[kind] + after[kind]) / 2, target)


def large_cohorts(locations: int) -> None:
    ours, theirs = (
        measure("our_corrections", exact=False)["seconds"],
        measure("nilearn_corrections", tfce=False),
    )
    ratio("`fwe-fast`, 1,000 draws", ours, "nilearn, largest t", theirs, 0.1)
    volume_cohort(174, 1)
    beside_workload("1 mm, for as many voxels", 1.8, locations, resolution=1)
    # The finer voxels keep a reach of five, and so the same steps.
    for what, subjects, edge, limited in (
        ("subjects", 1740, 2, (2000, 2)),
        ("voxels", 174, TENFOLD_EDGE, (174, 1)),
    ):
        volume_cohort(subjects, edge)
        beside_workload(f"Ten times the {what}", 12, subjects=subjects, resolution=edge, reach=5 * edge)
        volume_cohort(*limited)
        tight = measure("whole_fit", subjects=limited[0], resolution=limited[1], memory=3)
        name = f"{limited[0]:,} subjects at {limited[1]} mm, `memory=3`"
        row(name, f"{tight['seconds']:.3g} s", "", tight["peak_gb"], "GB", 3)


if __name__ == "__main__":
    main()
