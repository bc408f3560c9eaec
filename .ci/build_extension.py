"""Compiles the extensions in glmmcov/_kernels. `pip install .` runs this as a hook.

As a script it builds them in place: all, or those that it is given by name.
CXXFLAGS and LDFLAGS add to the flags. If the compiler fails, an installation goes on without them, unless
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

import numpy as np
from setuptools import Distribution, Extension
from setuptools.command.build_ext import build_ext

PACKAGE = Path(__file__).resolve().parents[1] / "glmmcov" / "_kernels"
# The folder of each extension's sources.
EXTENSIONS = {"_loops": "src"}
if sys.platform == "linux":  # it makes up for a habit of glibc's allocator
    EXTENSIONS["_buffers"] = "buffers"
# One wheel serves every CPython from 3.11, but for those without the interpreter's lock.
STABLE_ABI = sys.implementation.name == "cpython" and not sysconfig.get_config_var("Py_GIL_DISABLED")
# Results must not depend on the machine that built them, so there is no -march=native and no -ffast-math.
FLAGS = ["-std=c++17", "-O2", "-g0", "-ffp-contract=fast", "-fvisibility=hidden", "-Wall", "-Wextra"]
MSVC_FLAGS = ["/std:c++17", "/O2", "/EHsc"]
# Python on Windows does not search PATH for libraries, so it would not find mingw's libstdc++, libgcc or winpthread.
MINGW_LINK_FLAGS = ["-static", "-static-libgcc", "-static-libstdc++"]


class BuildWithFlags(build_ext):
    """Chooses the flags once the compiler is known."""

    def build_extension(self, extension):
        """Compile and link."""
        flags = MSVC_FLAGS if self.compiler.compiler_type == "msvc" else FLAGS
        extension.extra_compile_args = [*flags, *os.environ.get("CXXFLAGS", "").split()]
        if self.compiler.compiler_type == "mingw32":
            extension.extra_link_args = MINGW_LINK_FLAGS
        super().build_extension(extension)


def build(name, folder):
    """Build an extension in a folder, and return its file."""
    sources = PACKAGE / EXTENSIONS[name]
    digest = runpy.run_path(str(PACKAGE / "digest.py"))["digest"](sources)
    extension = Extension(
        name,
        [str(sources / "module.cpp")],
        include_dirs=[np.get_include()],
        define_macros=[("SOURCES_DIGEST", digest), *([("Py_LIMITED_API", "0x030B0000")] if STABLE_ABI else [])],
        py_limited_api=STABLE_ABI,
        language="c++",
    )
    command = BuildWithFlags(Distribution({"ext_modules": [extension]}))
    command.build_lib = command.build_temp = str(folder)
    command.ensure_finalized()
    command.run()
    return Path(command.get_ext_fullpath(name))


def put_in_place(built):
    """Copy an extension into the checkout. A process that has the old file open keeps it."""
    (PACKAGE / built.name).unlink(missing_ok=True)
    shutil.copy(built, PACKAGE)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or EXTENSIONS:
            put_in_place(build(name, scratch))
else:
    from hatchling.builders.hooks.plugin.interface import BuildHookInterface

    class ExtensionHook(BuildHookInterface):
        """Adds the extensions to a wheel."""

        def initialize(self, version, build_data):
            """Build them, or say why the wheel goes without."""
            self.scratch = tempfile.TemporaryDirectory()
            try:
                built = [build(name, self.scratch.name) for name in EXTENSIONS]
            except Exception as error:  # each platform has its own way to lack a compiler
                if os.environ.get("GLMMCOV_REQUIRE_KERNELS"):
                    raise
                self.app.display_warning(f"glmmcov will run on NumPy alone, since its extension did not build: {error}")
                return
            # Python that is started in the checkout imports the package from there.
            with suppress(OSError):
                for file in built:
                    put_in_place(file)
            if version == "editable":
                return
            for file in built:
                build_data["force_include"][str(file)] = f"glmmcov/_kernels/{file.name}"
            build_data["pure_python"], build_data["infer_tag"] = False, True
            if STABLE_ABI:
                platform = self.build_config.builder.get_best_matching_tag().rsplit("-", 1)[1]
                build_data["tag"] = f"cp311-abi3-{platform}"

        def finalize(self, version, build_data, artifact_path):
            """Remove what the compiler left."""
            self.scratch.cleanup()
