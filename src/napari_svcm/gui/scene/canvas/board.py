"""The plugin's layers in one viewer. A slot's layer is reused, so the list stays short."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer, Surface
from psygnal import Signal

from napari_svcm.gui.kit.worker import once_timer
from napari_svcm.gui.scene.canvas.colours import Look
from napari_svcm.gui.scene.canvas.display import Display, MeshDisplay, VolumeDisplay
from napari_svcm.gui.scene.canvas.layers import (
    COHORT_SLOTS,
    KEY,
    RESULT_SLOTS,
    Map,
    data_of,
    from_the_top,
    layer_data,
    paint,
    plain,
    set_limits,
    slot_of,
    tag_of,
)

_STACKING = (*COHORT_SLOTS, *RESULT_SLOTS)  # from the bottom up
_RELIGHT_MS = 60  # after a mesh stops turning
_THUMBNAIL_MS = 500  # after a map stops changing
_WORTH_KEEPING = ("beta", "statistic", "clusters", "mask")  # when another result is opened


class Board:
    """The plugin's layers in one viewer, by slot. The user may delete any of them at any time."""

    visibility_changed = Signal()

    def __init__(self, viewer: ViewerModel) -> None:
        self._layers, self._camera = viewer.layers, viewer.scene.camera
        self._measure_layers = getattr(viewer, "_on_layers_change", None)
        self._turning, self._resting = once_timer(self._relight), once_timer(self._repaint_list)
        self._camera.events.angles.connect(self._on_turn)
        self._contents: dict[str, Map] = {}
        self._displays: dict[str, Display] = {}
        self._spent: list[Layer] = []
        self.ground: np.ndarray | None = None  # the anatomy of a mesh, which has no layer of its own

    def get(self, slot: str) -> Layer | None:
        return next((layer for layer in self._layers if slot_of(layer) == slot), None)

    def put(self, content: Map, display: Display, visible: bool | None = None) -> None:
        """A new layer is hidden unless `visible`. A look that is already set leaves the user's changes."""
        layer, previous = self.get(content.slot), self._contents.get(content.slot)
        tag = None if layer is None else tag_of(layer)
        if layer is not None and tag and not _interchangeable(tag.display, display):
            self.drop(content.slot)
            layer = None
        self._contents[content.slot], self._displays[content.slot] = content, display
        if layer is None or tag is None:
            layer = self._add(content, display, bool(visible))
        else:
            tag.display, tag.intent = display, content.intent
            same_shape = isinstance(layer, Image) and content.slot in RESULT_SLOTS
            with self._quietly(layer) if same_shape else nullcontext():
                layer.data = data_of(content, display)
            if previous is None or previous.name != content.name:
                layer.name = plain(content.name)
            if content.look and (previous is None or previous.look is not content.look):
                if layer.colormap.name != getattr(content.look.colormap, "name", content.look.colormap):
                    layer.colormap = content.look.colormap
                with self._quietly(layer):
                    set_limits(layer, content.look.limits)
        self.show(content.slot, layer.visible if visible is None else visible)

    def refresh(self, content: Map, display: Display) -> None:
        """Like `put`, but a deleted layer stays away."""
        if self.get(content.slot) is not None:
            self.put(content, display)

    def look(self, slot: str) -> Look | None:
        return self._contents[slot].look if slot in self._contents else None

    def content(self, slot: str) -> Map | None:
        return self._contents.get(slot)

    def front(self) -> Layer | None:
        """The map that is seen, whoever made it and however it came to be on top."""
        maps = (layer for layer in from_the_top(self._layers) if isinstance(layer, Image | Labels | Surface))
        return next((layer for layer in maps if layer.visible and slot_of(layer) != "weights"), None)

    def tuck_under(self, layer: Layer) -> None:
        """Put somebody else's layer beneath the result's maps, and over their anatomy."""
        maps = set(RESULT_SLOTS) - {"anatomy"}
        lowest = next((index for index, each in enumerate(self._layers) if slot_of(each) in maps), None)
        if lowest is not None and layer in self._layers and self._layers.index(layer) > lowest:
            self._layers.move(self._layers.index(layer), lowest)

    def has(self, slot: str) -> bool:
        return slot in self._contents or self.get(slot) is not None

    def restore(self, slot: str) -> None:
        if slot in self._contents and self.get(slot) is None:
            self.put(self._contents[slot], self._displays[slot])

    def redraw(self, display: Display) -> None:
        for slot, content in list(self._contents.items()):
            if self._displays[slot].source is display.source:
                self._displays[slot] = display
                self.refresh(content, display)

    def show(self, slot: str, visible: bool = True) -> None:
        if (layer := self.get(slot)) is None:
            return
        if layer.visible != visible:
            layer.visible = visible
        self._dress(layer)

    def drop(self, *slots: str) -> None:
        for slot in slots:
            self._contents.pop(slot, None)
        self.shelve(*slots)

    def shelve(self, *slots: str) -> None:
        """Take these layers out of the list, until `restore`."""
        for slot in slots:
            if (layer := self.get(slot)) is not None:
                self._layers.remove(layer)

    def copy(self, slot: str, to: str) -> None:
        if slot in self._contents and self.get(to) is None:
            self.put(replace(self._contents[slot], slot=to, name=to), self._displays[slot])

    def release(self, *slots: str, sparing: Layer | None = None) -> None:
        """Hide these layers and leave them to the user, as they are."""
        for slot in slots if sparing is None else ():
            self._contents.pop(slot, None)
        for layer in self._layers:
            if layer is not sparing and (tag := tag_of(layer)) and tag.slot in slots:
                layer.metadata[KEY] = replace(tag, slot="")
                layer.visible, layer.name = False, f"{layer.name} (earlier)"
                if tag.slot not in _WORTH_KEEPING:
                    self._spent.append(layer)

    def take_in(self, layer: Layer) -> None:
        """Follow a layer that has just entered the viewer."""
        layer.events.visible.connect(self._on_visibility)
        if tag_of(layer) is None:
            return
        self.release(slot_of(layer) or "none", sparing=layer)
        layer.events.visible.connect(self._on_restyle)
        if isinstance(layer, Surface):
            layer.events.contrast_limits.connect(self._on_restyle)
            layer.events.colormap.connect(self._on_restyle)

    def note(self, display: Display, *contents: Map) -> None:
        """Record what the layers that a reader made are showing."""
        for content in contents:
            self._contents[content.slot], self._displays[content.slot] = content, display
            if (layer := self.get(content.slot)) is not None:
                layer.name = plain(content.name)

    def tidy(self) -> None:
        """After a reader has added layers on top: clear away what they replace, and restack."""
        while self._spent:
            if (layer := self._spent.pop()) in self._layers:
                self._layers.remove(layer)
        ours = [layer for layer in self._layers if slot_of(layer)]
        stacked = sorted(ours, key=lambda layer: _STACKING.index(slot_of(layer)))
        for layer in stacked if stacked != ours else ():
            self._layers.move(self._layers.index(layer), len(self._layers))

    def _add(self, content: Map, display: Display, visible: bool) -> Layer:
        layer = Layer.create(*layer_data(content, display, visible))
        higher = _STACKING[_STACKING.index(content.slot) + 1 :]
        above = [index for index, other in enumerate(self._layers) if slot_of(other) in higher]
        active = self._layers.selection.active
        self._layers.insert(min(above, default=len(self._layers)), layer)
        if active is not None and not visible:  # or napari would lay out and paint the controls of each
            self._layers.selection.active = active
        return layer

    @contextmanager
    def _quietly(self, layer: Layer) -> Iterator[None]:
        """For new values in one layer, napari would measure every layer and repaint their list."""
        with self._layers.events.blocker(), layer.events.data.blocker(self._measure_layers):
            yield
        self._resting.start(_THUMBNAIL_MS)

    def _repaint_list(self) -> None:
        for layer in self._layers:
            if layer.visible and slot_of(layer):
                layer.events.thumbnail()

    def _on_visibility(self) -> None:
        self.visibility_changed.emit()

    def _on_restyle(self, event: Any) -> None:
        self._dress(event.source)

    def _dress(self, layer: Layer) -> None:
        """Colour bars and the colours of a mesh are costly, and so wait until the layer is seen."""
        if not layer.visible:
            return
        slot = slot_of(layer)
        content = self._contents.get(slot)
        if content and content.look and layer.colorbar.visible != content.look.colorbar:
            layer.colorbar.size, layer.colorbar.font_size = (12, 110), 8
            layer.colorbar.visible = content.look.colorbar
        tag = tag_of(layer)
        if tag and isinstance(tag.display, MeshDisplay) and (content or not slot):
            look = None if content and content.look is None else Look(layer.colormap, layer.contrast_limits)
            shade = tag.display.shade(self._camera.view_direction)
            layer.vertex_colors = paint(layer.vertex_values, look, slot, shade, self.ground)

    def _on_turn(self) -> None:
        self._turning.start(_RELIGHT_MS)

    def _relight(self) -> None:
        for layer in self._layers:
            if isinstance(layer, Surface):
                self._dress(layer)


def _interchangeable(old: Display, new: Display) -> bool:
    """Whether one layer can serve both. A new one takes a quarter of a second, and dropping one more."""
    if isinstance(old, VolumeDisplay) and isinstance(new, VolumeDisplay):
        return old.space is new.space and (old.unit, old.per_mm) == (new.unit, new.per_mm)
    both_meshes = isinstance(old, MeshDisplay) and isinstance(new, MeshDisplay)
    return old is new or (both_meshes and old.space is new.space)
