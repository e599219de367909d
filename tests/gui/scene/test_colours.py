"""Contrast limits."""

import numpy as np
from vispy.visuals.axis import _get_ticks_talbot

from napari_svcm.gui.scene.canvas.colours import diverging


def test_limits_cover_the_map_and_get_a_labelled_tick():
    for reach in np.geomspace(0.01, 100, 81):
        low, high = diverging(np.array([-reach, reach])).limits
        assert low == -high
        assert reach <= high * (1 + 1e-12) < 1.5 * reach
        ticks = np.abs(_get_ticks_talbot(low, high, 110 / 96, 2))  # as the colour bar chooses them
        assert np.any((ticks > 0.1 * high) & (ticks < 1.0001 * high)), high
