"""Marks that run a test on the compiled paths that this machine has."""

import pytest

from glmmcov import _kernels

ABSENT = [pytest.param(None, marks=pytest.mark.skip(reason="the extension is not built"))]
each_compiled_path = pytest.mark.parametrize("path", _kernels.AVAILABLE[1:] or ABSENT)
fastest_path = pytest.mark.parametrize("path", _kernels.AVAILABLE[1:][-1:] or ABSENT)
