"""Builds a folder of C into a library and the cffi module that declares it. Run this file to build in place.

A folder's `api.h` is all that Python may use. The compiler checks the code against it, and cffi reads the
same text, so nothing is declared twice. The library is plain C, in cffi's out-of-line ABI mode. Its API mode
would need Python's own headers, which Debian and Ubuntu leave out along with the compiler. The checks that
API mode makes of each structure and enumeration are made here too, by `_layout_checks`.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).parents[2] / "lsnn_lightning"
LIBRARY, MODULE = "library.dll" if os.name == "nt" else "library.so", "_ffi.py"  # what a build makes
FLAGS = ("-O3", "-fno-math-errno", "-Werror=missing-prototypes", "-Werror=implicit-function-declaration")
SOLVER_FLAGS = (
    "-ffp-contract=off",  # a fused multiply-add rounds once, so results would depend on the processor
    "-fno-tree-slp-vectorize",  # loading as a pair what was just stored singly costs the march a tenth
)
TRAINING_FLAGS = ("-fno-trapping-math",)  # for kernels/, whose choices of stencil can then be vectorised
ZIG = (sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline", "-s")  # else it builds for this CPU only
PROBE = "#include <math.h>\ndouble probe(double z) { return sin(z); }\n"


def kernel_folders() -> list[Path]:
    return sorted(header.parent for header in PACKAGE.rglob("api.h"))


def build(folder: Path, into: Path, more_flags: Sequence[str] = ()) -> Path:
    """Compile the folder's .c files as one unit, so that they inline each other. Returns the library."""
    from cffi import FFI  # the backend asks `system_compiler` what to fetch before anything is fetched

    ffi = FFI()
    ffi.cdef(_declarations(folder / "api.h"))
    ffi.set_source("_ffi", None)
    includes = [f'#include "{path.name}"' for path in sorted(folder.glob("[!.]*.c"))]
    unit = "\n".join(["#include <stddef.h>", *includes, *_layout_checks(ffi), ""])
    flags = [*FLAGS, *(TRAINING_FLAGS if folder.name == "kernels" else SOLVER_FLAGS), *more_flags]
    flags += [f"-I{folder.absolute()}", f"-I{PACKAGE.absolute()}"]
    into.mkdir(parents=True, exist_ok=True)
    # A running process may have the old library mapped, so it is replaced and never written over.
    with tempfile.TemporaryDirectory(prefix=".building-", dir=into) as scratch:
        _compile([*(system_compiler() or ZIG), *flags], unit, Path(scratch))
        ffi.compile(scratch)
        for name in (LIBRARY, MODULE):
            os.replace(Path(scratch, name), into / name)
    return into / LIBRARY


def system_compiler() -> Sequence[str] | None:
    """The command in CC, or with none there a usual one, if it works."""
    chosen = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt")
    return next(filter(_works, [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]), None)


def _works(command: Sequence[str]) -> bool:
    """A compiler can be there without its headers or its linker, so only a trial tells."""
    with tempfile.TemporaryDirectory() as scratch:
        try:
            _compile(command, PROBE, Path(scratch))
        except OSError:
            return False
    return True


def _compile(command: Sequence[str], unit: str, scratch: Path) -> None:
    (scratch / "unit.c").write_text(unit, "utf-8")
    line = [*command, "-shared", "-fPIC", "-o", LIBRARY, "unit.c", "-lm"]
    done = subprocess.run(line, cwd=scratch, capture_output=True, text=True, errors="replace")
    if done.returncode or not (scratch / LIBRARY).exists():
        raise OSError(f"`{shlex.join(line)}` failed:\n{done.stderr}")


def _declarations(header: Path) -> str:
    """A header as cffi reads it: with the package's own headers pasted in, and no other directives."""
    text = header.read_text("utf-8")

    def pasted(found: re.Match[str]) -> str:
        return _declarations((PACKAGE if "/" in found[1] else header.parent) / found[1])

    text = re.sub(r'(?m)^#include "(.*)"', pasted, text)
    return re.sub(r"(?m)^#(include|pragma).*", "", text)


def _layout_checks(ffi: Any) -> Iterator[str]:
    """Lines that compile only if the compiler lays out each type of the API just as cffi does."""
    for name in ffi.list_types()[0]:
        kind, claims = ffi.typeof(name), []
        if kind.kind == "enum":
            claims = [f"{member} == {number}" for member, number in kind.relements.items()]
        elif kind.kind == "struct":
            claims = [f"offsetof({name}, {field}) == {at.offset}" for field, at in kind.fields or ()]
        for claim in [*claims, f"sizeof({name}) == {ffi.sizeof(kind)}"] if claims else ():
            yield f'_Static_assert({claim}, "cffi and the compiler disagree on {name}");'


if __name__ == "__main__":
    for each in kernel_folders():
        build(each, each)
