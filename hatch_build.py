"""Builds the kernel with the package. Where that fails, the package goes without it."""

from __future__ import annotations

import runpy
import shutil
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

KERNEL = "hopsight/filters/kernel"


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        source = Path(self.root, KERNEL)
        builder = runpy.run_path(str(source / "build.py"))
        self._scratch = Path(tempfile.mkdtemp())
        is_editable = version == "editable"
        if problem := builder["build"](source if is_editable else self._scratch):
            self.app.display_warning(f"The kernel is not built, so NumPy will do its work: {problem}")
        elif not is_editable:
            library = builder["LIBRARY"]
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data["force_include"][str(self._scratch / library)] = f"{KERNEL}/{library}"
            build_data.update(pure_python=False, tag=f"cp311-abi3-{platform}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self._scratch)
