"""A program written against a release keeps working."""

import json

import pytest
from public_names import public_names
from real_data import HERE

NOW = public_names()
# Results are made by the package, and their constructors take its private records.
NOT_CONSTRUCTED = (
    "glmmcov.AssetCorrelation",
    "glmmcov.Backtest",
    "glmmcov.Check",
    "glmmcov.Contrasts",
    "glmmcov.Fit",
    "glmmcov.Forecast",
    "glmmcov.MarginalMeans",
    "glmmcov.Portfolio",
    "glmmcov.StructureComparison",
    "glmmcov.engines.Design",
)
# These only say what is shown during the work, so no result depends on their defaults.
ANY_DEFAULT = ("progress",)


def comparable(signature):
    return [[name, kind, "any" if name in ANY_DEFAULT else default] for name, kind, default in signature]


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_every_public_name_and_argument_of_a_release_remains(release):
    released = json.loads((HERE / "reference" / f"public-{release}.json").read_text())
    assert [name for name in released if name not in NOW] == []
    for name, signature in released.items():
        if signature is None or name in NOT_CONSTRUCTED:
            continue
        old = comparable(signature)
        new = comparable(NOW[name])
        positional = [parameter for parameter in old if parameter[1].startswith("POSITIONAL")]
        assert new[: len(positional)] == positional, name
        assert [parameter for parameter in old if parameter not in new] == [], name
        assert [p for p in new if p not in old and p[2] == "required" and not p[1].startswith("VAR")] == [], name
