"""Time one case of the Monte Carlo study: 200 data sets of the paper's phantom, by the default method.

python benchmarks/study.py [DATASETS]
"""

import sys
import time

import napari_svcm as svcm

TARGET_SECONDS = 180  # for 200 data sets on two cores

datasets = int(sys.argv[1]) if len(sys.argv) > 1 else 200
svcm.run_study(["normal-60"], 2, methods=["calibrated"], threads=2)  # compiles
wall, cpu = time.perf_counter(), time.process_time()
study = svcm.run_study(["normal-60"], datasets, methods=["calibrated"], threads=2)
wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
print(
    study.summary[["method", "width", "rms", "false_positives", "power_at_0.2"]]
    .round(3)
    .to_string(index=False)
)
print(
    f"{datasets} data sets, 2 threads: {wall:.1f} s ({cpu:.1f} s of CPU). Target: "
    f"{TARGET_SECONDS * datasets / 200:g} s."
)
