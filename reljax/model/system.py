"""How limit states combine. A system's margin is the least over "or" and the greatest over "and"."""

from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp

from reljax.errors import InputError, shorten, unknown
from reljax.expressions.functions import pairwise
from reljax.expressions.parser import Node, parse

_WORDS = {"series": "or", "parallel": "and"}


def read_system(stated: str | None, names: Collection[str]) -> Node:
    """The failure event as a tree of "and", "or", "not" and names."""
    stated = "series" if stated is None else stated
    if not isinstance(stated, str):
        raise InputError(f'expected text such as "g1 and (g2 or g3)", not {shorten(stated)}.')
    word = stated.strip().lower()
    if word in _WORDS and stated not in names:
        tree = Node(_WORDS[word], None, tuple(Node("name", name) for name in names))
        return tree if len(names) > 1 else tree.operands[0]
    tree = parse(stated).tree
    _check(tree, names)
    return tree


def _check(node: Node, names: Collection[str]) -> None:
    if node.kind == "name" and node.value not in names:
        raise unknown("limit state", node.value, [*names, *_WORDS])
    if node.kind not in ("name", "and", "or", "not"):
        raise InputError(
            'join the names of limit states with and, or and not only, as in "g1 and (g2 or g3)".'
        )
    for operand in node.operands:
        _check(operand, names)


def system_margin(node: Node, margins: Mapping[str, Any]) -> Any:
    """At or below zero exactly where the system fails. NaN in any part makes it NaN."""
    if node.kind == "name":
        return margins[node.value]
    parts = [system_margin(operand, margins) for operand in node.operands]
    if node.kind == "not":  # a margin of exactly zero has failed, so its negation has not
        return jnp.where(parts[0] == 0, jnp.finfo(parts[0].dtype).tiny, -parts[0])
    return pairwise(jnp.minimum if node.kind == "or" else jnp.maximum, parts)
