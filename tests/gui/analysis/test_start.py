"""From a folder, or from images with no table, to a cohort."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from qtpy.QtCore import QMimeData, QPointF, Qt, QUrl
from qtpy.QtGui import QDragEnterEvent, QDropEvent
from qtpy.QtWidgets import QApplication, QFileDialog

import napari_svcm as svcm
from napari_svcm.gui.plugin import reader
from napari_svcm.report.script import as_command


def copied(cohort_files, folder, rows=range(8)):
    folder.mkdir(parents=True)
    for name in pd.read_csv(cohort_files).image[rows]:
        shutil.copy(cohort_files.parent / name, folder)


def drop(widget, path):
    data, place = QMimeData(), widget.rect().center()
    data.setUrls([QUrl.fromLocalFile(str(path))])
    rest = Qt.DropAction.CopyAction, data, Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier
    for event in (QDragEnterEvent(place, *rest), QDropEvent(QPointF(place), *rest)):
        QApplication.sendEvent(widget, event)


def top(widget):
    return widget.mapToGlobal(widget.rect().topLeft()).y()


@pytest.fixture
def two_kinds(cohort_files, tmp_path):
    for kind in ("grey", "white"):
        copied(cohort_files, tmp_path / kind)
    pd.read_csv(cohort_files).head(8).drop(columns="image").to_csv(tmp_path / "people.csv", index=False)
    first = nib.load(tmp_path / "grey/sub-01.nii.gz")
    nib.save(
        nib.Nifti1Image((np.indices(first.shape)[1] > 3).astype("u1"), first.affine), tmp_path / "mask.nii"
    )
    return tmp_path


def test_an_opened_folder_asks_what_is_not_plain_and_fills_in_the_rest(bench, two_kinds):
    assert bench.viewer.open(two_kinds, plugin="napari-svcm") == []
    assert list(bench.viewer.window.dock_widgets) == ["Analysis (SVCM)"]
    bench.settle()
    analysis = bench.analysis
    assert "Which images?" in analysis.study.question.value
    assert bench.session.subjects.maps is None
    bench.press(analysis.study.answers["white"])
    assert (analysis.cohort.images.path, analysis.study.answers) == (str(two_kinds / "white"), {})
    assert analysis.model.add.native.isVisible()
    analysis.method.bandwidth.put(2)
    bench.press(analysis.model.add)
    bench.press(analysis.run_button)
    fit = bench.session.fit
    assert (fit.terms, len(fit.subjects), fit.mask[:, :4].any()) == (("Intercept", "age"), 8, False)
    assert analysis.method.method.native.currentText().split()[0] == fit.settings.method
    for index, method in enumerate(analysis.method.method.choices):
        assert analysis.method.method.native.itemText(index).split()[0] == method


def test_images_without_a_table_get_groups_and_columns_and_the_table_is_saved(
    bench, cohort_files, tmp_path, monkeypatch
):
    copied(cohort_files, tmp_path / "young", range(4))
    copied(cohort_files, tmp_path / "old", range(4, 8))
    analysis, qtbot = bench.analysis, bench.qtbot
    drop(analysis.cohort.table.line.native, tmp_path)
    bench.settle()
    columns, rows = analysis.subjects.columns, analysis.subjects.rows
    assert columns.groups.native.isVisible()
    bench.press(columns.groups)
    bench.type(columns.title, "age")
    QApplication.clipboard().setText("50\n61\n70\n83\n20\n31\n42\n")
    qtbot.keyClick(rows, Qt.Key.Key_V, Qt.KeyboardModifier.ControlModifier)
    assert "7 of 8 subjects, in order, from sub-05 to sub-03" in bench.said(analysis)
    rows.setCurrentIndex(rows.model().index(7, 2))
    qtbot.keyClick(rows, Qt.Key.Key_9)
    qtbot.keyClick(rows.indexWidget(rows.currentIndex()), Qt.Key.Key_Return)
    qtbot.waitUntil(lambda: columns.own.cell(7, "age") == "9")
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_, **__: (str(tmp_path / "mine.tsv"), ""))
    bench.press(columns.save)
    saved = pd.read_csv(tmp_path / "mine.tsv", sep="\t").set_index("participant_id").sort_index()
    assert saved.age.tolist() == [20, 31, 42, 9, 50, 61, 70, 83]
    assert saved.group.tolist() == ["young"] * 4 + ["old"] * 4

    analysis.method.bandwidth.put(2)
    analysis.cohort.mask.zeros.value = True  # so the images are read again
    fit = bench.fit("", "group + age")
    expected = svcm.fit(svcm.read_cohort(tmp_path / "mine.tsv"), "group + age", steps=0, bandwidth=2)
    np.testing.assert_allclose(fit.beta("age", 0), expected.beta("age"), atol=1e-5)
    assert "mine.tsv" in as_command(fit)
    assert not bench.session.stale
    rows.model().setData(rows.model().index(0, 2), "51", Qt.ItemDataRole.EditRole)
    qtbot.waitUntil(lambda: bench.session.stale)


def test_a_folder_of_analyze_files_warns_once_and_its_layers_are_offered_in_order(
    bench, tmp_path, monkeypatch
):
    names, rng, warnings = [f"con_{number:02}" for number in range(30)], np.random.default_rng(0), []
    for name in names:
        nib.save(
            nib.AnalyzeImage(rng.normal(size=(4, 5, 3)).astype("f4"), np.eye(4)), tmp_path / f"{name}.img"
        )
    monkeypatch.setattr(reader, "show_warning", warnings.append)
    assert len(reader.read_one(tmp_path)) == 30
    assert len(warnings) == 1
    assert "28 more" in warnings[0]

    for file in tmp_path.glob("con_[12]*"):
        file.unlink()
    bench.viewer.add_image(np.zeros((9, 9, 9)), name="anatomy")
    bench.viewer.open(tmp_path, plugin="napari-svcm")
    panel = bench.analysis.cohort
    listed = [panel.layers.native.item(row).text() for row in range(11)]
    assert (listed, panel.source.value) == (["anatomy", *names[:10]], "layers")
    bench.press(panel.load)
    assert bench.session.subjects.maps.cohort.ids == tuple(names[:10])


def test_the_form_turns_back_to_files_when_the_offered_layers_go(bench):
    source = bench.analysis.cohort.source
    for _ in range(3):
        bench.viewer.add_image(np.zeros((4, 4)))
    assert source.value == "layers"
    bench.viewer.layers.clear()
    assert source.value == "files"


def test_an_error_appears_beside_the_button_that_caused_it(bench, tmp_path):
    analysis = bench.analysis
    bench.type(analysis.cohort.images, tmp_path)
    for button, cause in (
        (analysis.cohort.mask.paint, "Load the cohort"),
        (analysis.cohort.load, "No images"),
    ):
        bench.press(button)
        bench.qtbot.wait(30)
        assert cause in bench.said(analysis)
        assert 0 < top(analysis.message) - top(button.native) < 2 * button.native.height()


def test_the_marks_follow_the_cohort_that_is_loaded(bench, cohort_files, tmp_path):
    rng, panel = np.random.default_rng(0), bench.analysis.cohort
    for kind in ("analyze", "pictures"):
        (tmp_path / kind).mkdir()
    for number in range(3):
        values = rng.integers(0, 255, (6, 7, 5), "u1")
        nib.save(nib.AnalyzeImage(values, np.eye(4)), tmp_path / f"analyze/{number}.img")
        Image.fromarray(values[..., 0]).save(tmp_path / f"pictures/{number}.png")
    bench.viewer.open(tmp_path / "analyze/0.img", plugin="napari-svcm")  # which stays in the list
    for place, marks in (
        (tmp_path / "analyze", "L?"),
        (cohort_files.parent, "L"),
        (tmp_path / "pictures", ""),
    ):
        bench.type(panel.images, place)
        bench.press(panel.load)
        bench.pause()
        assert bench.written("left") == marks
