"""Frozen dataclasses that JAX can pass through ``jit``."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

Class = TypeVar("Class")


def static(**options: Any) -> Any:
    """Mark a field as part of the compiled program rather than one of its inputs."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[Class]) -> type[Class]:
    """Make ``cls`` a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))
