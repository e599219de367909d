"""Small cohorts on disk, written by nibabel and pandas and not by the code under test."""

import nibabel as nib
import numpy as np
import pandas as pd

SHAPE = (7, 6, 5)
AFFINE = np.array([[2.0, 0, 0, -6], [0, 2.5, 0, -8], [0, 0, 3, 4], [0, 0, 0, 1]])


def covariates(n=8):
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "participant_id": [f"sub-{row + 1:02}" for row in range(n)],
            "age": rng.uniform(20, 70, n).round(2),
            "sex": ["F", "M"] * (n // 2),
        }
    )


def volumes(n=8, shape=SHAPE):
    images = np.random.default_rng(2).normal(size=(n, *shape)).astype(np.float32)
    images[1::2, : shape[0] // 2] += 3
    return images


def save_nifti(path, array, affine=AFFINE):
    nib.save(nib.Nifti1Image(array, affine), path)
    return path


def write_cohort(folder, images=None, save=save_nifti, ending=".nii.gz", table=None):
    """Returns the table's path. `save(path, array)` writes one subject."""
    images = volumes() if images is None else images
    table = covariates(len(images)) if table is None else table.copy()
    (folder / "images").mkdir(parents=True, exist_ok=True)
    table["image"] = [f"images/{subject}{ending}" for subject in table["participant_id"]]
    for name, image in zip(table["image"], images, strict=True):
        save(folder / name, image)
    table.to_csv(folder / "participants.csv", index=False)
    return folder / "participants.csv"


def restored(image, order, flips=(1, 1, 1)):
    """The same image in space, stored with other axes."""
    return image.as_reoriented(np.column_stack([order, flips]))


def stack(cohort):
    """The matrix that will be fitted, as images with NaN where it has no column."""
    images = np.full((len(cohort), cohort.space.size), np.nan)
    images[:, cohort.locations] = cohort.values
    return images.reshape(len(cohort), *cohort.space.shape)


def sheet(side=6):
    """The vertices and faces of a flat square."""
    rows, columns = np.indices((side, side)).reshape(2, -1)
    corner = np.flatnonzero((rows < side - 1) & (columns < side - 1))
    faces = [(corner, corner + 1, corner + side), (corner + 1, corner + side + 1, corner + side)]
    vertices = np.column_stack([rows, columns, 0 * rows]).astype(np.float32)
    return vertices, np.concatenate([np.column_stack(face) for face in faces]).astype(np.int32)


def save_gifti(path, *arrays, **options):
    darrays = [nib.gifti.GiftiDataArray(np.asarray(array), **options) for array in arrays]
    nib.save(nib.GiftiImage(darrays=darrays), path)
    return path


def save_mesh(path, vertices, faces):
    if path.suffix == ".gii":
        arrays = [nib.gifti.GiftiDataArray(vertices, "pointset"), nib.gifti.GiftiDataArray(faces, "triangle")]
        nib.save(nib.GiftiImage(darrays=arrays), path)
    else:
        nib.freesurfer.write_geometry(path, vertices, faces)
    return path
