"""Dataclasses that are quick to define, for the modules that every run imports."""

from dataclasses import dataclass, field
from typing import TypeVar, dataclass_transform

Class = TypeVar("Class", bound=type)


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def struct(cls: Class) -> Class:
    """Make a dataclass that is compared by identity, and that only the type checker keeps frozen.

    Python compiles each method of a dataclass on import. This has one, and a frozen one six.
    """
    dataclass(eq=False, repr=False)(cls)
    return cls
