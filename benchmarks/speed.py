"""Speed and memory beside the peers, in one run. Use a quiet machine.

    python benchmarks/speed.py [--quick]

The cohorts are kept in the temporary folder. --quick leaves out the large ones, which take most of the time.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

from measures import seconds
from workload import surface_cohort, volume_cohort

REPEATS = 3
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

    fits, nilearn, hands, serial, meshes = [], [], [], [], []
    for _ in range(REPEATS):  # in turns, so that a slow spell of the machine falls on all alike
        fits.append(measure("whole_fit"))
        serial.append(measure("whole_fit", threads=1)["seconds"])
        hands.append(measure("by_hand"))
        nilearn.append(measure("nilearn_fit"))
        meshes.append(measure("whole_fit", mesh=True)["seconds"])
    fit = sorted(fits, key=lambda run: run["seconds"])[REPEATS // 2]
    whole = fit["seconds"]
    ratio("The whole fit", whole, "nilearn `SecondLevelModel`", median(nilearn), 0.25)
    ratio("The whole fit", whole, "by hand", median(hands), 3)
    row("Peak memory", "", "", max(run["peak_gb"] for run in fits), "GB", 1.5)
    row(
        "Two threads",
        f"{whole:.3g} s",
        f"one: {median(serial):.3g} s",
        median(serial) / whole,
        "x",
        1.7,
        True,
    )
    ratio("2 x 163,842 vertices", median(meshes), "the volume", whole, 3)

    turns = [
        (measure("our_corrections", exact=True), measure("nilearn_corrections", tfce=True))
        for _ in range(REPEATS)
    ]
    ours, theirs = map(median, zip(*turns, strict=True))
    ratio("One `fwe` permutation", ours, "nilearn, TFCE", theirs, 0.25)
    ours, theirs = measure("our_corrections", exact=False), measure("nilearn_corrections", tfce=False)
    ratio("`fwe-fast`, 1,000 draws", ours, "nilearn, largest t", theirs, 0.1)

    command = [Path(sys.executable).with_name("svcm"), "--help"]
    helps = [seconds(lambda: subprocess.run(command, capture_output=True, check=True)) for _ in range(5)]
    row("`svcm --help`", "", "", median(helps), "s", 0.5)
    with tempfile.TemporaryDirectory() as cache:
        compiled = measure("first_compilation", {"NUMBA_CACHE_DIR": cache})
    row("First compilation", "", "", compiled["seconds"], "s", 20)

    for subjects, edge, limited in () if quick else ((1740, 2, (2000, 2)), (174, TENFOLD_EDGE, (174, 1))):
        volume_cohort(subjects, edge)
        large = measure("whole_fit", subjects=subjects, resolution=edge)
        ratio(f"{subjects:,} subjects x {large['locations']:,}", large["seconds"], "the workload", whole, 12)
        volume_cohort(*limited)
        tight = measure("whole_fit", subjects=limited[0], resolution=limited[1], memory=3)
        name = f"{limited[0]:,} subjects at {limited[1]} mm, `memory=3`"
        row(name, f"{tight['seconds']:.3g} s", "", tight["peak_gb"], "GB", 3)

    print("\n" + "; ".join(f"{stage} {taken:.2f} s" for stage, taken in fit["stages"].items()))
    limit = measure("machine_limit")
    rate = 8 * limit["needed"] / fit["stages"]["Stage II: smoothing"]
    print(
        f"Stage II: {rate:.2g} multiply-adds a second, {rate / limit['rate']:.0%} of a matrix product. "
        f"Its loops hold {compiled['vector']} vector multiply-adds and {compiled['scalar']} scalar ones."
    )


if __name__ == "__main__":
    main()
