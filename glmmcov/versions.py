"""What is installed, for reports of bugs and of timings."""

import platform
from importlib import metadata

from glmmcov._encoding import encodable
from glmmcov._kernels import describe

_PACKAGES = ("numpy", "scipy", "pandas", "formulaic", "patsy", "narwhals", "joblib", "psutil", "threadpoolctl")
_EXTRAS = ("dask", "distributed", "matplotlib", "scikit-learn")


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def print_versions(version: str) -> None:
    """Print `show_versions`, given this package's version."""
    from threadpoolctl import threadpool_info

    blas = [
        f"{library['internal_api']} {library['version']} (threads: {library['num_threads']})"
        for library in threadpool_info()
        if library["user_api"] == "blas"
    ]
    lines = {
        "glmmcov": version,
        "kernels": describe(),
        "python": f"{platform.python_implementation()} {platform.python_version()}",
        "system": platform.platform(),
        "blas": "; ".join(blas) or "not detected",
    } | {package: _version(package) for package in (*_PACKAGES, *_EXTRAS)}
    print(encodable("\n".join(f"{name + ':':<15}{text}" for name, text in lines.items())))
