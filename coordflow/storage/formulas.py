"""Expression trees as text, so that a file holds only what the parser accepts."""

from __future__ import annotations

from coordflow.fields.expressions import Node
from coordflow.fields.parser import parse


def _text(node: Node) -> str:
    op, args = node
    if op == "const":
        return f"({args[0]!r})" if repr(args[0]).startswith("-") else repr(args[0])
    if op == "x":
        return f"x{args[0] + 1}"
    if op == "t":
        return "t"
    if op == "linear":
        return "(" + " + ".join(f"{a!r}*x{k}" for k, a in enumerate(args, 1) if a) + ")"
    if op == "call":
        return f"{args[0]}({', '.join(map(_text, args[1:]))})"
    if op in ("add", "mul", "pow"):
        return "(" + {"add": " + ", "mul": "*", "pow": "**"}[op].join(map(_text, args)) + ")"
    raise ValueError(f"{op} has no text")


def formula(node: Node) -> str | None:
    """Text that parses to the same function, or None for Python code or past the limits."""
    try:
        text = _text(node)
        parse(text)
    except ValueError:
        return None
    return text
