"""The benchmarks' cohort: the size of the paper's real study, on the MNI mask, written as .nii.gz.

Each image is a sharp effect of age, a smooth field and white noise. Files are kept for the next run.
"""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage

FORMULA = "age + sex + diagnosis + volume + motion + age:diagnosis + sex:diagnosis"  # 8 terms
CACHE = Path(tempfile.gettempdir()) / "svcm-benchmark"


def covariates(subjects: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "participant_id": [f"sub-{number:04d}" for number in range(subjects)],
            "age": random.normal(size=subjects),
            "sex": random.integers(2, size=subjects),
            "diagnosis": random.integers(2, size=subjects),
            "volume": random.normal(1.2e6, 1e5, size=subjects),
            "motion": random.exponential(size=subjects),
        }
    )


def volume_cohort(subjects: int = 174, resolution: float = 2) -> tuple[Path, Path]:
    """The paths of the table and of the mask, for voxels of `resolution` mm."""
    folder = CACHE / f"{subjects}-subjects-{resolution:g}mm"
    table_path, mask_path = folder / "participants.csv", folder / "mask.nii.gz"
    if table_path.exists():
        return table_path, mask_path
    from nilearn.datasets import load_mni152_brain_mask

    folder.mkdir(parents=True, exist_ok=True)
    template = load_mni152_brain_mask(resolution=resolution)
    mask = np.asarray(template.dataobj) > 0
    nib.save(nib.Nifti1Image(mask.astype(np.uint8), template.affine), mask_path)
    table = covariates(subjects)
    table["image"] = table.participant_id + ".nii.gz"
    blobs = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=mask.shape), 5)
    effect = 0.3 * (blobs > blobs.std())

    def write(row: int) -> None:
        random = np.random.default_rng([2, row])
        field = ndimage.gaussian_filter(random.standard_normal(mask.shape, np.float32), 3)
        image = table.age[row] * effect + 0.7 * field / field.std() + random.standard_normal(mask.shape)
        volume = np.where(mask, image, 0).astype(np.float32)
        nib.save(nib.Nifti1Image(volume, template.affine), folder / table.image[row])

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, range(subjects)))
    table.to_csv(table_path, index=False)
    return table_path, mask_path
