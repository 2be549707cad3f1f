"""The hook by which hatchling compiles the kernels into a wheel. Nothing imports it at run time."""

import runpy
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# The package itself cannot be imported yet: torch is not among the build's requirements.
_BUILD = runpy.run_path(str(Path(__file__).with_name("build.py")))
_PACKAGED_COMPILER = "ziglang>=0.13; platform_machine in 'x86_64 AMD64 aarch64 arm64 ARM64'"


class CompileKernels(BuildHookInterface):
    def dependencies(self) -> list[str]:
        """On a machine with no compiler, the installer fetches one for the build alone."""
        return [] if _BUILD["find_compiler"]() else [_PACKAGED_COMPILER]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        try:
            with ThreadPoolExecutor() as pool:
                libraries = list(pool.map(_BUILD["build"], _BUILD["instruction_sets"]()))
        except OSError as error:
            self.app.display_warning(f"torchpps will run without its CPU kernels: {error}")
            return
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["artifacts"] += [f"/torchpps/kernels/{each.name}" for each in libraries]
        build_data |= {"pure_python": False, "tag": f"py3-none-{platform}"}
