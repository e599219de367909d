"""Copy the top-level manifest into the package, where napari looks for it."""

import shutil
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PACKAGED_MANIFEST = "src/napari_svcm/napari.yaml"


class ManifestHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        shutil.copyfile(Path(self.root, "napari.yaml"), Path(self.root, PACKAGED_MANIFEST))
        build_data["artifacts"].append(PACKAGED_MANIFEST)
