"""Rows of maps over the same views. Only matplotlib's object API is used, so any thread may draw."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from napari_svcm.report.views import View

INK, BLUE, RED, GREY = "#22272e", "#2166ac", "#c2381f", "#8a919c"
DPI = 130
_WIDTH = 9.0  # inches, as are the next three
_TALLEST = 2.6
_LABEL = 0.26
_BAR = 0.8
_BACKING = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
_GAP = 0.1  # between views, as a share of the tallest


@dataclass(frozen=True)
class Colours:
    shades: Colormap
    low: float
    high: float

    @classmethod
    def diverging(cls, *maps: np.ndarray) -> Self:
        return cls(colormaps["RdBu_r"], -_reach(maps), _reach(maps))

    @classmethod
    def sequential(cls, *maps: np.ndarray) -> Self:
        return cls(colormaps["viridis"], 0, _reach(maps))

    @classmethod
    def vivid(cls, reach: float, *, signed: bool) -> Self:
        """Strong all the way to 0, so that a cluster never fades into the grey beneath it."""
        cold = [(0, "#5fe3ff"), (0.25, "#1f7ae0"), (0.4999, "#12308f")]
        warm = [(0.5001, "#8f1212"), (0.75, "#f0541e"), (1, "#ffe14d")]
        stops = cold + warm if signed else [colour for _, colour in warm]
        return cls(LinearSegmentedColormap.from_list("vivid", stops), -reach * signed, reach)


@dataclass(frozen=True, eq=False)
class Row:
    label: str
    values: np.ndarray  # NaN shows what is beneath
    colours: Colours
    beneath: np.ndarray | None = None  # grey levels from 0 to 1, NaN outside the mask


def montage(rows: Sequence[Row], views: Sequence[View]) -> Figure:
    """One row under another or, where there is a single view, side by side."""
    tallest = max(view.size[1] for view in views)
    gap = _GAP * max(tallest, *(view.size[0] for view in views))
    breadth = sum(view.size[0] + gap for view in views)
    across = min(len(rows), 2) if len(views) == 1 else 1
    inches = min((_WIDTH / across - _BAR) / breadth, _TALLEST / tallest)
    strip = (breadth * inches, tallest * inches)
    cell = (max(strip[0] + _BAR, 3.6), max(strip[1], 0.7) + 2 * _LABEL)
    size = (across * cell[0], -(-len(rows) // across) * cell[1])
    figure = Figure(figsize=size, dpi=DPI, facecolor="white")

    def place(left: float, bottom: float, width: float, height: float) -> Axes:
        return figure.add_axes((left / size[0], bottom / size[1], width / size[0], height / size[1]))

    for number, row in enumerate(rows):
        left, top = number % across * cell[0], size[1] - number // across * cell[1]
        middle = top - cell[1] / 2
        corner = ((left + gap * inches / 2) / size[0], (top - 0.05) / size[1])
        figure.text(*corner, row.label, va="top", size=9, weight="bold", color=INK, parse_math=False)
        _draw_strip(place(left, middle - strip[1] / 2, *strip), row, views, gap, tallest)
        length = 0.85 * (cell[1] - 2 * _LABEL)
        shades = ScalarMappable(Normalize(row.colours.low, row.colours.high), row.colours.shades)
        bar = figure.colorbar(shades, place(left + strip[0] + 0.08, middle - length / 2, 0.09, length))
        bar.locator = MaxNLocator(4, symmetric=row.colours.low < 0)
        bar.formatter = FuncFormatter(lambda value, _: f"{value:.5g}".replace("-", "\N{MINUS SIGN}"))
        bar.ax.tick_params(labelsize=7, colors=INK, length=2)
        bar.outline.set_visible(False)
    return figure


def _draw_strip(axes: Axes, row: Row, views: Sequence[View], gap: float, tallest: float) -> None:
    left = gap / 2
    for view in views:
        width, height = view.size
        extent = (left, left + width, -height / 2, height / 2)
        axes.imshow(_pixels(row, view), extent=extent, origin="upper", interpolation="nearest", aspect="auto")
        below = -tallest / 2 - 0.02 * tallest
        axes.text(left + width / 2, below, view.caption, ha="center", va="top", size=7, color=INK)
        for letter, x, align in zip(view.sides, extent[:2], ("left", "right"), strict=True):
            axes.text(
                x, tallest / 2, letter, ha=align, va="top", size=7, weight="bold", color=INK, bbox=_BACKING
            )
        left += width + gap
    axes.set(xlim=(0, left - gap / 2), ylim=(-tallest / 2, tallest / 2))
    axes.set_axis_off()


def _pixels(row: Row, view: View) -> np.ndarray:
    values, colours = row.values.ravel()[view.locations].astype(float), row.colours
    pixels = colours.shades((values - colours.low) / (colours.high - colours.low))
    grey = np.full(values.shape, np.nan) if row.beneath is None else row.beneath.ravel()[view.locations]
    grey = np.nan_to_num(grey, nan=1.0 if view.light is None else 0.55)
    pixels = np.where(np.isnan(values)[..., None], grey[..., None], pixels[..., :3])
    if view.light is not None:
        pixels *= (0.5 + 0.5 * view.light)[..., None]
    pixels[view.locations < 0] = 1
    return (np.clip(pixels, 0, 1) * 255).round().astype(np.uint8)


def _reach(maps: Sequence[np.ndarray]) -> float:
    """Wide enough for nearly all of each map."""
    sizes = [np.abs(values[np.isfinite(values)]) for values in maps]
    return float(max((np.percentile(each, 99.5) for each in sizes if each.size), default=0)) or 1.0
