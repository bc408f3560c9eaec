"""The words in which the schema is declared, and the translation between a record's fields and an object."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, replace
from typing import Any

from glmmcov.storage.field_types import as_annotated, conforms
from glmmcov.storage.values import require


@dataclass(frozen=True)
class Field:
    """A field of the file. Outside a `Translation` it holds one attribute as it is, and takes its type and default.

    Attributes
    ----------
    attribute
        The class's name for it, if that is another.
    annotation
        The type that it must have.
    default
        Its value in a file that lacks it. Without one, the field is required.
    """

    name: str
    meaning: str
    attribute: str = ""
    annotation: Any = None
    default: Callable[[], Any] | None = None


@dataclass(frozen=True)
class Translation:
    """Some fields that stand for some attributes in another shape.

    Attributes
    ----------
    fields
        Each with its annotation.
    to_file
        Takes the object, and returns the fields' values by name.
    from_file
        Takes the fields' values as keywords, and returns the attributes' values by name.
    """

    fields: tuple[Field, ...]
    attributes: tuple[str, ...]
    to_file: Callable[[Any], Mapping[str, Any]]
    from_file: Callable[..., Mapping[str, Any]]


@dataclass(frozen=True)
class Unsaved:
    """An attribute that no file holds. A loaded object has `value` there, or else the class's default."""

    attribute: str
    reason: str
    value: Any = dataclasses.field(default_factory=lambda: MISSING)


class Record:
    """A kind of record in the file, and the dataclass that it stands for."""

    def __init__(self, kind: str, internal: type, meaning: str, *entries: Field | Translation | Unsaved) -> None:
        self.kind = kind
        self.internal = internal
        self.meaning = meaning
        self.fields: dict[str, Field] = {}
        self._translations: list[Translation] = []
        self._unsaved: list[Unsaved] = []
        for entry in entries:
            if isinstance(entry, Unsaved):
                self._unsaved.append(entry)
                continue
            translation = entry if isinstance(entry, Translation) else self._as_it_is(entry)
            self._translations.append(translation)
            self.fields |= {field.name: field for field in translation.fields}

    def _as_it_is(self, field: Field) -> Translation:
        attribute = field.attribute or field.name
        declared = {found.name: found for found in dataclasses.fields(self.internal)}
        if attribute not in declared:
            raise AttributeError(f"The schema saves {self.internal.__name__}.{attribute}, which does not exist.")
        annotation = field.annotation or declared[attribute].type
        default = field.default or _default_of(declared[attribute])
        return Translation(
            fields=(replace(field, annotation=annotation, default=default),),
            attributes=(attribute,),
            to_file=lambda source: {field.name: getattr(source, attribute)},
            from_file=lambda **values: {attribute: values[field.name]},
        )

    @property
    def attributes(self) -> list[str]:
        """The class's attributes that are accounted for, as saved or as unsaved."""
        names = [entry.attribute for entry in self._unsaved]
        for translation in self._translations:
            names.extend(translation.attributes)
        return names

    def to_file(self, source: Any) -> dict[str, Any]:
        """Return the values of an object's fields."""
        values: dict[str, Any] = {}
        for translation in self._translations:
            values |= translation.to_file(source)
        return values

    def from_file(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the arguments of the class's constructor, having checked the fields' names and types."""
        for name in values:
            require(name in self.fields, f"its {self.kind} has the field {name!r:.40}, which this version lacks")
        arguments = {entry.attribute: entry.value for entry in self._unsaved if entry.value is not MISSING}
        for translation in self._translations:
            checked = {field.name: self._checked(field, values) for field in translation.fields}
            arguments |= translation.from_file(**checked)
        return arguments

    def _checked(self, field: Field, values: Mapping[str, Any]) -> Any:
        if field.name not in values:
            require(field.default, f"its {self.kind} lacks the field {field.name!r}")
            assert field.default is not None
            return field.default()
        value = values[field.name]
        require(conforms(value, field.annotation), f"the field {field.name!r} of its {self.kind} has the wrong type")
        return as_annotated(value, field.annotation)


def _default_of(declared: dataclasses.Field[Any]) -> Callable[[], Any] | None:
    if declared.default_factory is not MISSING:
        return declared.default_factory
    return None if declared.default is MISSING else lambda: declared.default
