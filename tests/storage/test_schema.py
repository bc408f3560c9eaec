"""The schema accounts for every attribute of the classes that a file holds, and the manual shows it."""

import dataclasses
from dataclasses import dataclass

import describe_format
import pytest

import glmmcov as gc
from glmmcov.results.report import Summary, Table
from glmmcov.storage.saved_fit import SavedSummary, SavedTable
from glmmcov.storage.schema import BY_CLASS, BY_KIND, RECORDS
from glmmcov.storage.schema.declarations import Field, Record, Translation, Unsaved
from glmmcov.storage.values import Damaged


def attributes_of(kind):
    return sorted(field.name for field in dataclasses.fields(kind))


@pytest.mark.parametrize("record", RECORDS, ids=lambda record: record.kind)
def test_every_attribute_is_saved_or_declared_unsaved(record):
    advice = f"Give each attribute of {record.internal.__name__} one Field or Unsaved in glmmcov/storage/schema."
    assert sorted(record.attributes) == attributes_of(record.internal), advice


def test_reports_are_saved_with_all_their_fields():
    assert attributes_of(SavedSummary) == attributes_of(Summary)
    assert attributes_of(SavedTable) == attributes_of(Table)


def test_every_family_and_structure_has_one_record():
    assert len(BY_KIND) == len(BY_CLASS) == len(RECORDS)
    built_in = {*gc.families.FAMILIES.values(), *map(type, gc.cov.STRUCTURES.values())}
    assert built_in <= set(BY_CLASS)


def test_the_manual_shows_the_schema():
    page = describe_format.PAGE.read_text(encoding="utf-8")
    assert page == describe_format.fresh_page(), "Run: python docs/describe_format.py"


@dataclass
class Before:
    low: float
    high: float


@dataclass
class After:
    ends: tuple[float, float]
    cache: dict
    unit: str = "m"


def test_a_class_that_is_reshaped_reads_and_writes_the_same_fields():
    before = Record("span", Before, "", Field("from", "", attribute="low"), Field("to", "", attribute="high"))
    ends = Translation(
        fields=(Field("from", "", annotation=float), Field("to", "", annotation=float)),
        attributes=("ends",),
        to_file=lambda span: dict(zip(("from", "to"), span.ends, strict=True)),
        from_file=lambda **fields: {"ends": (fields["from"], fields["to"])},
    )
    after = Record("span", After, "", ends, Unsaved("cache", "", {}), Field("unit", ""))
    written = before.to_file(Before(1.0, 2.0))
    loaded = After(**after.from_file(written))
    assert loaded == After((1.0, 2.0), {}, "m")
    assert after.to_file(loaded) == written | {"unit": "m"}
    for wrong, words in (
        ({"to": 2.0}, "lacks"),
        (written | {"to": "x"}, "wrong type"),
        (written | {"cache": {}}, "cache"),
    ):
        with pytest.raises(Damaged, match=words):
            after.from_file(wrong)
