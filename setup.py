"""Builds the C++ core, linked statically to SUNDIALS. The metadata is in pyproject.toml.

SUNDIALS_ROOT selects a site's own SUNDIALS 7 in place of the one in the sundials4py wheel.
PYIDENT_STRICT=1 makes warnings errors. PYIDENT_SANITIZE=1 adds the address and
undefined-behaviour sanitizers.
"""

import argparse
import os
import shutil
import subprocess
import sys
import zipfile
from collections.abc import Callable
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

from pybind11.setup_helpers import ParallelCompile, Pybind11Extension, build_ext
from setuptools import setup

SUNDIALS_WHEEL = "sundials4py==7.9.0"
INSTALLS_SUNDIALS = sys.version_info >= (3, 12) and not os.environ.get("SUNDIALS_ROOT")
SOURCES = Path("src/cpp")
# GCC takes an included source for a header, and would warn of its private types.
UNIT_PREAMBLE = '#ifndef __clang__\n#pragma GCC diagnostic ignored "-Wsubobject-linkage"\n#endif\n'


def installed(distribution: str, path: str) -> Path:
    return Path(str(metadata.distribution(distribution).locate_file(path)))


def index_options() -> tuple[list[str], Path | None]:
    """Where the pip that started this build looks for packages, and its working directory.

    pip passes on its environment and its configuration, but not its command line.
    """
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--no-index", action="store_true")
    for names in (("--find-links", "-f"), ("--index-url", "-i"), ("--extra-index-url",)):
        parser.add_argument(*names, action="append", default=[])
    parent = Path("/proc", str(os.getppid()))
    try:
        words, folder = (parent / "cmdline").read_text().split("\0"), (parent / "cwd").readlink()
    except OSError:
        return [], None
    if not any(Path(word).name.startswith("pip") for word in words[:4]):
        return [], None
    given = vars(parser.parse_known_args(words)[0])
    options = ["--no-index"] * given.pop("no_index")
    options += [f"--{n.replace('_', '-')}={value}" for n in given for value in given[n]]
    return options, folder


def find_sundials() -> Path:
    if root := os.environ.get("SUNDIALS_ROOT"):
        return Path(root)
    if INSTALLS_SUNDIALS:
        return installed("sundials4py", ".")
    # The wheel is tagged for Python 3.12, but its headers and static libraries suit any Python.
    folder = Path("build/sundials").resolve()
    if not (folder / "include").exists():
        download = ["download", "--no-deps", "--python-version=3.12", "--only-binary=:all:"]
        options, within = index_options()
        command = [sys.executable, "-m", "pip", *download, SUNDIALS_WHEEL]
        if subprocess.run([*command, f"--dest={folder}", *options], cwd=within).returncode:
            raise SystemExit(
                f"{SUNDIALS_WHEEL} could not be had. For a build without a network, add it to the "
                f"wheelhouse with `pip {' '.join(command[3:])}`. Or set SUNDIALS_ROOT."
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


def unit_of(source: Path) -> str:
    """The users of Eigen are compiled together, and otherwise the files of a folder.

    A file with vectorised loops stays alone, so that its neighbours do not change its inlining.
    """
    text = source.read_text(encoding="utf-8")
    if "PYIDENT_VECTORISED" in text:
        return f"{source.parent.name}_{source.stem}"
    return "eigen" if '#include "numerics/eigen.hpp"' in text else source.parent.name


class BuildCore(build_ext):
    """Looks for the libraries only when compiling, so that an sdist needs none of them."""

    def build_extension(self, extension: Pybind11Extension) -> None:
        sundials = find_sundials()
        eigen = installed("cmeel-eigen", "cmeel.prefix/include/eigen3")
        extension.extra_compile_args += [f"-isystem{sundials / 'include'}", f"-isystem{eigen}"]
        extension.extra_objects += [static_library(sundials, n) for n in ("cvodes", "core")]
        super().build_extension(extension)

    def build_extensions(self) -> None:
        self.compiler.compile = partial(self.compile_quickly, self.compiler.compile)
        super().build_extensions()

    def compile_quickly(self, compile_: Callable, sources: list[str], **options: Any) -> list[str]:
        """Most of a plain build goes into reading the same headers and compiling their templates.

        So the standard headers are precompiled, and the sources are joined into a few units. The
        bindings are optimised less. The linker gets them last, so that it keeps the other units'
        copies of inline functions.
        """
        folder = Path(self.build_temp)
        folder.mkdir(parents=True, exist_ok=True)
        units: dict[str, str] = {}
        for source in map(Path, sources):
            unit = str(folder / f"{unit_of(source)}.cpp")
            units[unit] = units.get(unit, UNIT_PREAMBLE) + f'#include "{source.resolve()}"\n'
        for unit, text in units.items():
            Path(unit).write_text(text)
        bindings, header = str(folder / "bindings.cpp"), folder / "precompiled.hpp"
        shutil.copy(SOURCES / header.name, header)
        flags = options.pop("extra_postargs")
        command = getattr(self.compiler, "compiler_so_cxx", None) or self.compiler.compiler_so
        if b"clang" in subprocess.run([*command, "--version"], capture_output=True).stdout:
            # It would leave undefined the constructors that only a target_clones function calls.
            flags = [*flags, "-Xclang", "-mno-constructor-aliases"]
        subprocess.run(
            [*command, *flags, "-x", "c++-header", str(header), "-o", f"{header}.gch"], check=True
        )

        plain = self.compiler._compile

        def compile_one(target: str, source: str, suffix: str, before: list, *rest: Any) -> None:
            own = [BINDINGS_OPTIMISED] if source == bindings else ["-include", str(header)]
            plain(target, source, suffix, before, [*flags, *own], *rest[1:])

        self.compiler._compile = compile_one
        others = [unit for unit in units if unit != bindings]
        # They take long, so they start first.
        first, *rest = compile_([bindings, *others], extra_postargs=flags, **options)
        return [*rest, first]


# Most loops are short, and slower at -O3. Python asks for -fwrapv, which hinders the others.
# Neither math flag changes a result. They let loops with sqrt or a comparison be vectorised.
compile_flags = ["-O2", "-fno-wrapv", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"]
compile_flags += ["-Wall", "-Wextra", "-Wno-missing-field-initializers"]
link_flags = []
BINDINGS_OPTIMISED = "-O0" if os.environ.get("PYIDENT_SANITIZE") else "-O1"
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
    setup_requires=[SUNDIALS_WHEEL] * INSTALLS_SUNDIALS,
    cmdclass={"build_ext": BuildCore},
)
