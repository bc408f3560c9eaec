"""The file's format: every kind of record, its fields' names and meanings, and the attributes that they stand for.

The names on the file's side are a promise to those who have saved a fit. Those on the classes' side may change freely.
docs/file-format.md says how to change either.
"""

from glmmcov.storage.schema import design, estimates, model_parts, reports
from glmmcov.storage.schema.declarations import Record

FORMAT = 3

#: The records under the headings of the manual.
SECTIONS: dict[str, tuple[Record, ...]] = {
    "The fit and its reports": reports.RECORDS,
    "The design": design.RECORDS,
    "The estimates": estimates.RECORDS,
    "Families": model_parts.FAMILIES,
    "Structures": model_parts.STRUCTURES,
    "Dependences": model_parts.DEPENDENCES,
    "Distributions of the effects": model_parts.DISTRIBUTIONS,
}
RECORDS: tuple[Record, ...] = sum(SECTIONS.values(), ())
#: Only these classes are ever built from a file.
BY_KIND = {record.kind: record for record in RECORDS}
BY_CLASS = {record.internal: record for record in RECORDS}
