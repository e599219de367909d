"""A CIFTI study of 100 subjects x 91,282 grayordinates, beside the volume workload: from files to p-values.

    python benchmarks/grayordinates.py FOLDER

FOLDER has HCP's S1200 midthickness surfaces, and ciftiTools' ones_1k.dscalar.nii for the 19 standard
subcortical structures. The values are made up, and kept for the next run.
"""

import sys
import time
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, ScalarAxis
from scipy.spatial import KDTree
from workload import CACHE, FORMULA, covariates, volume_cohort

import napari_svcm as svcm

SUBJECTS, REACH, THREADS = 100, 10, 2
CORTEX = {"L": 29_696, "R": 29_716}  # vertices outside the medial wall, in HCP's 91k files


def grayordinate_cohort(sources: Path) -> tuple[Path, list[Path]]:
    """The paths of the table and of the two meshes."""
    meshes = [sources / f"S1200.{side}.midthickness_MSMAll.32k_fs_LR.surf.gii" for side in CORTEX]
    folder = CACHE / f"{SUBJECTS}-subjects-91k"
    table_path = folder / "participants.csv"
    if table_path.exists():
        return table_path, meshes
    folder.mkdir(parents=True, exist_ok=True)
    axes, places = [], []
    for path, name, count in zip(meshes, ("cortex_left", "cortex_right"), CORTEX.values(), strict=True):
        points = nib.load(path).agg_data("pointset")
        kept = np.sort(np.argsort(np.linalg.norm(points - [0, -15, 5], axis=1))[-count:])
        axes.append(BrainModelAxis.from_surface(kept, len(points), name))
        places.append(points[kept])
    standard = nib.load(sources / "ones_1k.dscalar.nii").header.get_axis(1)
    voxels = standard[standard.volume_mask]
    models = axes[0] + axes[1] + voxels
    positions = np.vstack([*places, nib.affines.apply_affine(voxels.affine, voxels.voxel)])
    near = KDTree(positions).query(positions, 60)[1]
    random, table = np.random.default_rng(4), covariates(SUBJECTS)

    def smooth_field() -> np.ndarray:
        field = random.standard_normal(len(near), np.float32)[near].mean(axis=1)[near].mean(axis=1)
        return field / field.std()

    effect = 0.3 * (smooth_field() > 1)
    header = nib.cifti2.Cifti2Header.from_axes((ScalarAxis(["value"]), models))
    table["image"] = table.participant_id + ".dscalar.nii"
    for age, name in zip(table.age, table.image, strict=True):
        values = age * effect + 0.7 * smooth_field() + random.standard_normal(len(near))
        image = nib.Cifti2Image(values[None].astype(np.float32), header)
        image.nifti_header.set_intent("ConnDenseScalar")
        image.to_filename(folder / name)
    table.to_csv(table_path, index=False)
    return table_path, meshes


def whole_fit(table: Path, **inputs: Any) -> float:
    start = time.perf_counter()
    cohort = svcm.read_cohort(table, threads=THREADS, **inputs)
    read = time.perf_counter()
    fit = svcm.fit(cohort, FORMULA, reach=REACH, threads=THREADS)
    fit.test("age").p.min()
    end = time.perf_counter()
    size = f"{len(fit.subjects)} subjects x {fit.mask.sum():,} {fit.space.location_name}"
    print(f"{size}: {end - start:.1f} s, of which reading {read - start:.1f} s")
    return end - start


def warm_up() -> None:
    """Loading compiled code is outside the timings."""
    values, table = np.random.default_rng(0).normal(size=(8, 4, 4, 4)), covariates(8)
    mesh = np.eye(4, 3), np.array([[0, 1, 2], [1, 0, 3]])
    for images, surface in ((values, None), (values[:, 0, 0], mesh)):
        svcm.fit(svcm.Cohort.from_arrays(images, table, mesh=surface), "age", reach=2).test("age").p.min()


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    table, meshes = grayordinate_cohort(Path(sys.argv[1]))
    volumes, mask = volume_cohort()
    warm_up()
    ratio = whole_fit(table, mesh=meshes) / whole_fit(volumes, mask=mask)
    print(f"Grayordinates take {ratio:.2f} times as long as the volumes.")


if __name__ == "__main__":
    main()
