"""The build backend: that of setuptools, which also asks for a C compiler from PyPI where none works."""

import runpy
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from setuptools import build_meta
from setuptools.build_meta import *  # noqa: F403  (the hooks that stay as they are)
from setuptools.command.build_ext import build_ext

# pip and setuptools each load this file under a name of their own, so its neighbour is found by path.
compiler = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("compiler.py"))))


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    return build_meta.get_requires_for_build_wheel(config_settings) + _missing_compiler()


def get_requires_for_build_editable(config_settings: Any = None) -> list[str]:
    return build_meta.get_requires_for_build_editable(config_settings) + _missing_compiler()


def _missing_compiler() -> list[str]:
    return [] if compiler.system_compiler() else ["ziglang>=0.13"]


class BuildKernels(build_ext):
    """Builds each folder that has an `api.h`. Builds run in the project's folder, so paths start there."""

    @property
    def folders(self) -> list[Path]:
        return [folder.relative_to(compiler.PACKAGE.parent) for folder in compiler.kernel_folders()]

    def run(self) -> None:
        for folder in self.folders:
            compiler.build(folder, folder if self.inplace else self.build_lib / folder)

    def get_output_mapping(self) -> dict[str, str]:
        made = [folder / name for folder in self.folders for name in (compiler.LIBRARY, compiler.MODULE)]
        return {str(self.build_lib / path): str(path) for path in made}

    def get_outputs(self) -> list[str]:
        return list(self.get_output_mapping())

    def get_source_files(self) -> list[str]:
        """These go into a source distribution."""
        sources = [path for folder in self.folders for path in folder.glob("*.[ch]")]
        return [path.as_posix() for path in (*sources, *Path("scripts/install").glob("*.py"))]
