#!/bin/sh
# What Qt and OpenGL need on Linux and pip cannot bring, with any packages given as arguments.
set -eu
[ "$(uname -s)" = Linux ] || exit 0
exec sh "$(dirname "$0")/apt-install.sh" "$@" \
    fonts-dejavu-core libdbus-1-3 libegl1 libfontconfig1 libgl1 libgl1-mesa-dri libglib2.0-0 libglx-mesa0 \
    libgomp1 libx11-xcb1 libxcb-cursor0 libxcb-icccm4 libxcb-image0 libxcb-keysyms1 libxcb-randr0 \
    libxcb-render-util0 libxcb-shape0 libxcb-xfixes0 libxcb-xkb1 libxkbcommon-x11-0
