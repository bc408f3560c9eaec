"""A program written against a release keeps working."""

import json

import pytest
from public_names import public_names
from real_data import HERE

NOW = public_names()
# Results are made by the package, and their constructors take its private records.
NOT_CONSTRUCTED = ("glmmcov.Fit", "glmmcov.Portfolio", "glmmcov.engines.Design")


@pytest.mark.parametrize("release", ["0.1.0"])
def test_every_public_name_and_argument_of_a_release_remains(release):
    released = json.loads((HERE / "reference" / f"public-{release}.json").read_text())
    assert [name for name in released if name not in NOW] == []
    for name, old in released.items():
        if old is None or name in NOT_CONSTRUCTED:
            continue
        new, positional = NOW[name], [parameter for parameter in old if parameter[1].startswith("POSITIONAL")]
        assert new[: len(positional)] == positional, name
        assert [parameter for parameter in old if parameter not in new] == [], name
        assert [p for p in new if p not in old and p[2] == "required" and not p[1].startswith("VAR")] == [], name
