"""Compiles glmmcov/_kernels/src. `pip install .` runs this as a hook, and as a script it builds in place.

CXXFLAGS and LDFLAGS add to the flags. If the compiler fails, an installation goes on without the extension, unless
GLMMCOV_REQUIRE_KERNELS is set.
"""

import os
import runpy
import shutil
import sys
import sysconfig
import tempfile
from contextlib import suppress
from pathlib import Path

from setuptools import Distribution, Extension
from setuptools.command.build_ext import build_ext

PACKAGE = Path(__file__).resolve().parents[1] / "glmmcov" / "_kernels"
# One wheel serves every CPython from 3.11, but for those without the interpreter's lock.
STABLE_ABI = sys.implementation.name == "cpython" and not sysconfig.get_config_var("Py_GIL_DISABLED")
# Results must not depend on the machine that built them, so there is no -march=native and no -ffast-math.
FLAGS = ["-std=c++17", "-O2", "-g0", "-ffp-contract=fast", "-fvisibility=hidden", "-Wall", "-Wextra"]
MSVC_FLAGS = ["/std:c++17", "/O2", "/EHsc"]


class BuildWithFlags(build_ext):
    """Chooses the flags once the compiler is known."""

    def build_extension(self, extension):
        """Compile and link."""
        flags = MSVC_FLAGS if self.compiler.compiler_type == "msvc" else FLAGS
        extension.extra_compile_args = [*flags, *os.environ.get("CXXFLAGS", "").split()]
        super().build_extension(extension)


def build(folder):
    """Build the extension in a folder, and return its file."""
    digest = runpy.run_path(str(PACKAGE / "digest.py"))["digest"](PACKAGE / "src")
    extension = Extension(
        "_loops",
        [str(PACKAGE / "src" / "module.cpp")],
        define_macros=[("SOURCES_DIGEST", digest), *([("Py_LIMITED_API", "0x030B0000")] if STABLE_ABI else [])],
        py_limited_api=STABLE_ABI,
        language="c++",
    )
    command = BuildWithFlags(Distribution({"ext_modules": [extension]}))
    command.build_lib = command.build_temp = str(folder)
    command.ensure_finalized()
    command.run()
    return Path(command.get_ext_fullpath("_loops"))


def put_in_place(built):
    """Copy the extension into the checkout. A process that has the old file open keeps it."""
    (PACKAGE / built.name).unlink(missing_ok=True)
    shutil.copy(built, PACKAGE)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        put_in_place(build(scratch))
else:
    from hatchling.builders.hooks.plugin.interface import BuildHookInterface

    class ExtensionHook(BuildHookInterface):
        """Adds the extension to a wheel."""

        def initialize(self, version, build_data):
            """Build it, or say why the wheel goes without."""
            self.scratch = tempfile.TemporaryDirectory()
            try:
                built = build(self.scratch.name)
            except Exception as error:  # each platform has its own way to lack a compiler
                if os.environ.get("GLMMCOV_REQUIRE_KERNELS"):
                    raise
                self.app.display_warning(f"glmmcov will run on NumPy alone, since its extension did not build: {error}")
                return
            # Python that is started in the checkout imports the package from there.
            with suppress(OSError):
                put_in_place(built)
            if version == "editable":
                return
            build_data["force_include"][str(built)] = f"glmmcov/_kernels/{built.name}"
            build_data["pure_python"], build_data["infer_tag"] = False, True
            if STABLE_ABI:
                platform = self.build_config.builder.get_best_matching_tag().rsplit("-", 1)[1]
                build_data["tag"] = f"cp311-abi3-{platform}"

        def finalize(self, version, build_data, artifact_path):
            """Remove what the compiler left."""
            self.scratch.cleanup()
