"""How the window responds while 174 subjects x 235,000 voxels x 8 terms are fitted, slid and cancelled.

Run `python benchmarks/viewer.py`, under `xvfb-run -a -s '-screen 0 1600x1000x24'` where there is no screen.
A stall is a gap between two ticks of a 5 ms timer, so it includes napari's drawing.
"""

import os
import time
from collections.abc import Callable
from typing import Any

import napari
import numpy as np
import psutil
import workload
from qtpy.QtCore import QEventLoop, Qt, QTimer
from qtpy.QtWidgets import QApplication

import napari_svcm as svcm
from napari_svcm.gui.dock import open_dock


def watch(until: Callable[[], bool]) -> np.ndarray:
    """Run the event loop, and give the gaps between ticks in ms."""
    loop, timer, ticks = QEventLoop(), QTimer(), [time.perf_counter()]

    def tick() -> None:
        ticks.append(time.perf_counter())
        if until():
            loop.quit()

    timer.setTimerType(Qt.TimerType.PreciseTimer)
    timer.timeout.connect(tick)
    timer.start(5)
    loop.exec()
    timer.stop()
    return 1000 * np.diff(ticks)


def pause(seconds: float) -> None:
    end = time.perf_counter() + seconds
    watch(lambda: time.perf_counter() > end)


def stalls(what: str, dock: Any, button: Any) -> None:
    pause(0.5)
    QTimer.singleShot(10, button.native.click)
    start = time.perf_counter()
    gaps = watch(lambda: time.perf_counter() > start + 0.1 and not dock.busy)
    print(f"{what:44}{gaps.max():6.0f} ms  ({np.sum(gaps > 100)} over 100 ms, in {gaps.sum() / 1000:.1f} s)")


def slider_steps(results: Any) -> None:
    times = []
    for scale in [*range(9, -1, -1), *range(1, 11)] * 2:
        pause(0.05)
        start = time.perf_counter()
        results.header.scale.value = scale
        QApplication.processEvents()  # draws the canvas
        times.append(1000 * (time.perf_counter() - start))
    report("A step of the scale slider, drawn", times)


def cancelling(what: str, dock: Any, start: Callable[[], None], delays: np.ndarray) -> None:
    times = []
    for delay in delays:
        start()
        pause(delay)
        if dock.busy:
            pressed = time.perf_counter()
            dock.progress.cancel.native.click()
            watch(lambda: not dock.busy)
            times.append(1000 * (time.perf_counter() - pressed))
    report(what, times)


def report(what: str, times: list[float]) -> None:
    print(f"{what:44}{max(times):6.0f} ms  (median {np.median(times):.0f} of {len(times)})")


def main() -> None:
    table, mask = workload.volume_cohort()
    svcm.correct(svcm.fit(svcm.simulate(n=20)[0], "group").test("group"), "fwe", 2)  # compiles the kernels
    print(f"{os.cpu_count()} cores, {psutil.cpu_percent(2):.0f}% busy before the start. The longest:")
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    analysis = open_dock(viewer, "Analysis")
    analysis.cohort.table.put(table)
    analysis.cohort.mask.put({"mask": str(mask)})
    analysis.model.formula.value = workload.FORMULA

    def refit() -> None:
        analysis.method.variance_share.put(analysis.method.variance_share.number() - 0.01)
        analysis.run_button.native.click()

    stalls("Stall while loading and adding the layers", analysis, analysis.cohort.load)
    stalls("Stall in the first fit", analysis, analysis.run_button)
    analysis.method.variance_share.put(0.9)
    stalls("Stall in a second fit", analysis, analysis.run_button)
    analysis.method.growth.put(1.09)
    stalls("Stall in Stage II alone", analysis, analysis.run_button)
    results = open_dock(viewer, "Results")
    slider_steps(results)
    cancelling("Cancel, during a fit", analysis, refit, np.linspace(0.2, 6, 10))
    cancelling(
        "Cancel, during permutations", results, results.clusters.find.native.click, np.linspace(0.5, 3, 4)
    )
    viewer.close()


if __name__ == "__main__":
    main()
