"""svcm study, and the commands that put a saved result to the test: predict, leave-one-out and null-check."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from napari_svcm.cli.console import Warnings, progress_bars, say
from napari_svcm.cli.options import Scheduler, Seed
from napari_svcm.errors import InputError

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from napari_svcm.model.result import Fit
    from napari_svcm.model.space import Space
    from napari_svcm.study.running import Study

_Result = Annotated[Path, Argument(help="A saved result.")]
_Out = Annotated[Path, Option(metavar="FOLDER", help="A new folder for the table and maps.")]
_Threads = Annotated[int | None, Option(metavar="N", help="Default: every core.", show_default=False)]
_CASES = (
    "paper (the default: normal-60, normal-80, chisq-60, chisq-80), beyond (normal-20, normal-200, ramps, "
    "bumps, thin-1, thin-2, correlated), or one of those names. May be repeated."
)
_PRINTED = ["rms", "mean_sd", "coverage", "false_positives", "at_edge", "power_at_0.2"]


def register(app: Typer) -> None:
    for command in (predict, leave_one_out, null_check, study):
        app.command()(command)


def study(
    out: Annotated[Path, Option(metavar="FOLDER", help="An interrupted study goes on from here.")] = Path(
        "svcm-study"
    ),
    case: Annotated[list[str] | None, Option(metavar="NAME", help=_CASES)] = None,
    datasets: Annotated[int, Option(metavar="N", help="Data sets a case.")] = 200,
    method: Annotated[
        list[str] | None, Option(metavar="NAME", help="Default: all four. May be repeated.")
    ] = None,
    seed: Seed = 0,
    cohort: Annotated[
        Path | None, Option(metavar="TABLE", help="Plant sharp effects in this cohort's images.")
    ] = None,
    images: Annotated[
        list[str] | None, Option(metavar="WHERE", help="Of that cohort, as for svcm fit.")
    ] = None,
    mask: Annotated[list[str] | None, Option(metavar="FILE", help="Likewise.")] = None,
    mesh: Annotated[list[str] | None, Option(metavar="FILE", help="Likewise.")] = None,
    threads: _Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """Measure each method against a known truth, beside the published figures."""
    from napari_svcm.cli.analysis import read
    from napari_svcm.cli.options import Inputs, Resources
    from napari_svcm.model.settings import METHODS
    from napari_svcm.report.study_plots import save_plots
    from napari_svcm.study.running import run_study

    if (images or mask or mesh) and not cohort:
        raise InputError("--images, --mask and --mesh describe a --cohort. Give its table.")
    try:
        with progress_bars() as progress:
            own = read(Inputs(cohort, images, mask, mesh), Resources(threads), progress) if cohort else None
            if own:
                Warnings().show(own.warnings)
            cases = case or ["planted" if cohort else "paper"]
            found = run_study(
                cases,
                datasets,
                seed,
                methods=method or METHODS,
                cohort=own,
                out=out,
                threads=threads,
                progress=progress,
                client=scheduler,
            )
    except KeyboardInterrupt:
        say("Interrupted. The same command goes on from the data sets that are done.", problem=True)
        raise
    save_plots(found, out / "plots")
    _print_study(found)
    say(
        f"\nTables, plots and maps are in {out}. To see maps: svcm view "
        f"{out / 'maps' / next(iter(found.maps))}"
    )


def predict(
    result: _Result,
    table: Annotated[
        Path, Argument(help="New subjects' covariates and, for deviation maps, an image column.")
    ],
    out: _Out,
    image_column: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="If it is not image. Give it twice for two hemispheres."),
    ] = None,
) -> None:
    """Predict new subjects' images, and map how their real ones deviate."""
    import numpy as np
    import pandas as pd

    from napari_svcm.io.exports import file_stems, write_map
    from napari_svcm.io.folders import replacing
    from napari_svcm.io.tables import read_table
    from napari_svcm.model.table import ID, choose_column, with_ids
    from napari_svcm.study import prediction

    rows = read_table(table, image_column or ())
    Warnings().show(rows.attrs["warnings"])
    files = _image_files(rows, image_column, table.parent)
    rows = with_ids(rows, choose_column(rows, "id", None))
    fit, records = _open(result, out), []
    fit.design.rows_for(rows)  # every row is checked before any is written
    with replacing(out) as draft, progress_bars() as progress:
        for row, (stem, image) in enumerate(zip(file_stems(rows[ID]), files, strict=True)):
            subject, record = rows.iloc[[row]], {ID: rows[ID].iloc[row]}
            write_map(draft, f"predicted_{stem}", prediction.predict(fit, subject)[0], fit.space)
            if image:
                found = prediction.deviation(fit, subject, image)
                write_map(draft, f"deviation_{stem}", found.deviation, fit.space)
                record["rms_deviation"] = np.sqrt(np.nanmean(found.deviation**2))
                record |= {f"score_{number}": score for number, score in enumerate(found.scores, 1)}
            records.append(record)
            progress("Predicting", (row + 1) / len(rows))
        _fill(draft, "subjects", pd.DataFrame(records), {}, fit.space)
    say(f"Saved in {out}. Predicted images: {len(rows)}. Deviation maps: {sum(map(bool, files))}.")


def leave_one_out(
    result: _Result,
    out: _Out,
    subjects: Annotated[int, Option(metavar="N", help="How many to leave out in turn; a fit each.")] = 50,
    seed: Seed = 0,
    threads: _Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """Compare predictions of held-out subjects with those of least squares."""
    from napari_svcm.study import leave_one_out as experiment

    fit = _open(result, out)
    with progress_bars() as progress:
        found = experiment.leave_one_out(
            fit, subjects, seed, threads=threads, progress=progress, client=scheduler
        )
    Warnings().show(found.warnings)
    say(found.summary)
    kinds = {"mean-error": found.mean_error, "sd-error": found.sd_error}
    maps = {f"{kind}_{name}": values for kind, each in kinds.items() for name, values in each.items()}
    _save(out, "errors", found.table, maps, fit.space)


def null_check(
    result: _Result,
    runs: Annotated[int, Option(metavar="N", help="How many random covariates to try.")] = 100,
    seed: Seed = 0,
    out: Annotated[Path | None, Option(metavar="FOLDER", help="A new folder for the table and map.")] = None,
    threads: _Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """Count the false positives that random covariates give on your own images."""
    from napari_svcm.study import null_check as check

    fit = _open(result, out)
    with progress_bars() as progress:
        found = check.null_check(fit, runs, seed, threads=threads, progress=progress, client=scheduler)
    say(found.table.to_string(index=False, float_format="{:.4f}".format))
    say(f"\n{found.summary}")
    if out:
        _save(out, "false-positives", found.table, {"false-positive-rate": found.rate_map}, fit.space)


def _open(result: Path, out: Path | None) -> "Fit":
    from napari_svcm.io.folders import MANIFEST, check_destination
    from napari_svcm.io.results import load

    if out and (out / MANIFEST).exists():
        raise InputError(f"{out} holds a result. Name a new folder.")
    if out:
        check_destination(out)
    with progress_bars() as progress:
        return load(result, progress=progress)


def _image_files(rows: "pd.DataFrame", named: list[str] | None, folder: Path) -> list[list[Path]]:
    """Each row's image: a file, one for each hemisphere, or none."""
    from napari_svcm.io.files import existing
    from napari_svcm.model.table import choose_column, find_column

    columns = [find_column(name, rows.columns) for name in named or ()]
    cells = rows[columns or list(filter(None, [choose_column(rows, "image", None)]))]
    return [
        [existing(folder / str(cell).replace("\\", "/"), "The image") for cell in row.dropna()]
        for _, row in cells.iterrows()
    ]


def _save(out: Path, name: str, table: "pd.DataFrame", maps: "dict[str, np.ndarray]", space: "Space") -> None:
    from napari_svcm.io.folders import replacing

    with replacing(out) as draft:
        _fill(draft, name, table, maps, space)
    say(f"Saved in {out}. To see the maps: svcm view {out}")


def _fill(
    folder: Path, name: str, table: "pd.DataFrame", maps: "dict[str, np.ndarray]", space: "Space"
) -> None:
    from napari_svcm.io.tables import write_table
    from napari_svcm.study.running import write_maps

    write_table(table, folder / f"{name}.tsv")
    write_maps(folder, maps, space)


def _print_study(found: "Study") -> None:
    import pandas as pd

    keys = ["case", "method", "width"]
    null, weak = (found.levels[found.levels["level"] == level].set_index(keys) for level in (0, 0.2))
    published = {
        "rms": null["published_rms"],
        "mean_sd": null["published_sd"],
        "false_positives": null["published_rejection"],
        "power_at_0.2": weak["published_rejection"],
    }
    ours = found.summary.set_index(keys)[_PRINTED]
    theirs = pd.DataFrame(published).reindex(ours.index, columns=_PRINTED)
    cells = ours.map("{:.3f}".format) + theirs.map(lambda value: "" if pd.isna(value) else f" ({value:g})")
    for case, rows in cells.groupby("case", sort=False):
        names = [f"{method} {width:g}".removesuffix(" 0") for _, method, width in rows.index]
        width = rows.map(len).max()
        say(f"\n{case}")
        say(
            rows.apply(lambda column, width=width: column.str.ljust(width[column.name]))
            .set_axis(names)
            .to_string()
        )
    if theirs.notna().any(axis=None):
        say("\nIn brackets: Zhu, Fan and Kong (2014). Their RMS and SD are the null voxels', without bias.")
    if len(found.components):
        least = found.components["least_canonical_correlation"].min()
        say(f"The least canonical correlation between true and estimated eigenfunctions was {least:.3f}.")
