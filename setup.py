"""Builds the C++ core, linked statically to SUNDIALS. The metadata is in pyproject.toml.

SUNDIALS_ROOT selects a site's own SUNDIALS 7 in place of the one in the sundials4py wheel.
PYIDENT_STRICT=1 makes warnings errors. PYIDENT_SANITIZE=1 adds the address and
undefined-behaviour sanitizers.
"""

import os
import subprocess
import sys
import zipfile
from importlib import metadata
from pathlib import Path

from pybind11.setup_helpers import ParallelCompile, Pybind11Extension, build_ext
from setuptools import setup

SUNDIALS_WHEEL = "sundials4py==7.9.0"
SOURCES = Path("src/cpp")


def installed(distribution: str, path: str) -> Path:
    return Path(str(metadata.distribution(distribution).locate_file(path)))


def find_sundials() -> Path:
    if root := os.environ.get("SUNDIALS_ROOT"):
        return Path(root)
    if sys.version_info >= (3, 12):
        return installed("sundials4py", ".")
    # The wheel is tagged for Python 3.12, but its headers and static libraries suit any Python.
    folder = Path("build/sundials").resolve()
    if not (folder / "include").exists():
        options = ["--no-deps", "--python-version=3.12", "--only-binary=:all:", f"--dest={folder}"]
        subprocess.run(
            [sys.executable, "-m", "pip", "download", *options, SUNDIALS_WHEEL], check=True
        )
        with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
            wheel.extractall(folder)
    return folder


def static_library(root: Path, name: str) -> str:
    for path in sorted(root.glob(f"lib*/libsundials_{name}.a")):
        return str(path)
    raise SystemExit(
        f"There is no libsundials_{name}.a under {root}. Set SUNDIALS_ROOT to a SUNDIALS 7 with "
        "position-independent static libraries, or unset it to use the sundials4py wheel."
    )


class BuildCore(build_ext):
    """Looks for the libraries only when compiling, so that an sdist needs none of them."""

    def build_extension(self, extension: Pybind11Extension) -> None:
        sundials = find_sundials()
        eigen = installed("cmeel-eigen", "cmeel.prefix/include/eigen3")
        extension.extra_compile_args += [f"-isystem{sundials / 'include'}", f"-isystem{eigen}"]
        extension.extra_objects += [static_library(sundials, n) for n in ("cvodes", "core")]
        super().build_extension(extension)


# Most loops are short, and slower at -O3. Python asks for -fwrapv, which hinders the others.
# Neither math flag changes a result. They let loops with sqrt or a comparison be vectorised.
compile_flags = ["-O2", "-fno-wrapv", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"]
compile_flags += ["-Wall", "-Wextra", "-Wno-missing-field-initializers"]
link_flags = []
if sys.platform == "linux":
    # Our SUNDIALS must not be confused with one that another package has loaded.
    link_flags += ["-Wl,--exclude-libs,ALL", "-Wl,--strip-debug", "-pthread"]
if os.environ.get("PYIDENT_STRICT"):
    compile_flags += ["-Werror"]
if os.environ.get("PYIDENT_SANITIZE"):
    sanitize = ["-fsanitize=address,undefined", "-fno-sanitize-recover=undefined"]
    compile_flags += ["-O1", "-g1", "-D_GLIBCXX_ASSERTIONS", "-foptimize-sibling-calls", *sanitize]
    link_flags = [flag for flag in link_flags if "strip" not in flag] + sanitize

ParallelCompile("PYIDENT_BUILD_JOBS").install()
setup(
    ext_modules=[
        Pybind11Extension(
            "pyident._core",
            sorted(map(str, SOURCES.rglob("*.cpp"))),
            depends=sorted(map(str, SOURCES.rglob("*.hpp"))),
            include_dirs=[str(SOURCES)],
            cxx_std=20,
            extra_compile_args=compile_flags,
            extra_link_args=link_flags,
        )
    ],
    cmdclass={"build_ext": BuildCore},
)
