"""How the window responds while 174 subjects x 235,000 voxels x 8 terms are fitted, slid and cancelled.

Run `python benchmarks/viewer.py`, under `xvfb-run -a -s '-screen 0 1600x1000x24'` where there is no screen.
A stall is a gap between two ticks of a 5 ms timer, so it includes napari's drawing.
The peer is napari alone, with one image of the same size in the same window.
"""

import os
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import napari
import nibabel as nib
import numpy as np
import psutil
import workload
from qtpy.QtCore import QEventLoop, Qt, QTimer
from qtpy.QtWidgets import QApplication
from scipy import ndimage

import napari_svcm as svcm
from napari_svcm.gui.scene.dock import open_dock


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
    """Apart for the engine's work, and for the pauses in it when a stage's maps are put in layers."""
    pause(1)
    QTimer.singleShot(10, button.native.click)
    start, showing = time.perf_counter(), []

    def done() -> bool:
        showing.append(dock.runner.showing)
        return time.perf_counter() > start + 0.1 and not dock.busy

    gaps = watch(done)
    shown = ndimage.binary_dilation(showing)  # the drawing follows a tick later
    print(f"{what} ({gaps.sum() / 1000:.1f} s)")
    report("  stall while it computes", gaps[~shown])
    report("  stall while its layers are filled", gaps[shown])


def drawn(what: str, change: Callable[[Any], object], values: Iterable[Any]) -> None:
    times = []
    for value in values:
        pause(0.1)
        start = time.perf_counter()
        change(value)
        QApplication.processEvents()  # draws the canvas
        times.append(1000 * (time.perf_counter() - start))
    report(what, times)


def napari_alone(viewer: napari.Viewer, shape: tuple[int, ...]) -> None:
    images = np.random.default_rng(0).normal(size=(2, *shape)).astype(np.float32)
    layer = viewer.add_image(images[0])
    pause(1)
    drawn("napari alone: new values in a layer", partial(setattr, layer, "data"), [*images] * 20)
    drawn("napari alone: a new layer", viewer.add_image, [*images] * 2)
    viewer.layers.clear()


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


def report(what: str, times: Any) -> None:
    over = f"{np.sum(np.greater(times, 100))} of {len(times)} over 100"
    print(f"{what:44}{max(times):6.0f} ms  (median {np.median(times):.0f}; {over})", flush=True)


def main() -> None:
    table, mask = workload.volume_cohort()
    svcm.correct(svcm.fit(svcm.simulate(n=20)[0], "group", reach=5).test("group"), "fwe", 2)  # compiles
    print(f"{os.cpu_count()} cores, {psutil.cpu_percent(2):.0f}% busy before the start. The longest:")
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    analysis = open_dock(viewer, "Analysis")
    napari_alone(viewer, nib.load(mask).shape)
    analysis.cohort.table.put(table)
    analysis.cohort.mask.put({"mask": str(mask)})
    analysis.model.formula.value = workload.FORMULA

    def refit() -> None:
        analysis.method.variance_share.put(analysis.method.variance_share.number() - 0.01)
        analysis.run_button.native.click()

    stalls("Loading", analysis, analysis.cohort.load)
    stalls("The first fit", analysis, analysis.run_button)
    analysis.method.variance_share.put(0.9)
    stalls("A second fit", analysis, analysis.run_button)
    results = open_dock(viewer, "Results")
    last = results.header.scale.max
    scales = [*range(last - 1, -1, -1), *range(1, last + 1)] * (20 // last)
    drawn("A step of the scale slider", partial(setattr, results.header.scale, "value"), scales)
    cancelling("Cancel, during a fit", analysis, refit, np.linspace(0.2, 6, 8))
    cancelling(
        "Cancel, during permutations", results, results.clusters.find.native.click, np.linspace(0.5, 3, 4)
    )
    viewer.close()


if __name__ == "__main__":
    main()
