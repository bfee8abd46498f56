"""The set-up file as a tree of YAML nodes.

Values stay text, as they were written, so that Ringside alone decides what `0123` or `no` means.
"""
import codecs
import difflib
import json
import re
from typing import Any, Callable, Iterable, TypeVar

import yaml
from yaml import MappingNode, Node, ScalarNode, SequenceNode

from .system import Fault

T = TypeVar("T")

_SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def fault(node: Node, text: str) -> Fault:
    return Fault(f"line {node.start_mark.line + 1}: {text}")


def _decode(data: bytes) -> str:
    if data.startswith(b"{\\rtf"):
        raise Fault("it is rich text; save it as plain text")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(0, 0, 2), "utf-8-sig")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise Fault(f"line {line}: this is not Unicode; save the file as UTF-8") from None


def parse(data: bytes) -> MappingNode | None:
    """None if there is nothing but comments."""
    try:
        root = yaml.compose(_decode(data), yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        cure = "; indent with spaces" if "'\\t'" in error.problem else ""
        raise Fault(f"line {error.problem_mark.line + 1}: {error.problem}{cure}") from None
    except yaml.YAMLError:
        raise Fault("it holds control characters; save it as plain text") from None
    except RecursionError:
        raise Fault("it is nested too deeply") from None
    if root is None or root.value == "":
        return None
    if not isinstance(root, MappingNode):
        raise fault(root, "expected keys, such as machine: and zones:")
    return root


def entries(node: Node, known: Iterable[str] | None = None) -> dict[str, Node]:
    if not isinstance(node, MappingNode):
        raise fault(node, "expected keys with values")
    found: dict[str, Node] = {}
    for key, value in node.value:
        name = text(key)
        if name in found:
            raise fault(key, f'"{name}" is given twice')
        if known is not None and name not in known:
            raise unknown_key(key, name, known)
        found[name] = value
    return found


def unknown_key(node: Node, name: str, known: Iterable[str]) -> Fault:
    close = difflib.get_close_matches(name, known, 1)
    cure = f'did you mean "{close[0]}"?' if close else f"the keys here are {', '.join(known)}"
    return fault(node, f'unknown key "{name}"; {cure}')


def required(parent: Node, found: dict[str, Node], name: str) -> Node:
    if name not in found:
        raise fault(parent, f'"{name}" is missing')
    return found[name]


def each(node: Node | None, read: Callable[[Node], T]) -> list[T]:
    """A single value stands for a list of one."""
    if node is None:
        return []
    return [read(item) for item in (node.value if isinstance(node, SequenceNode) else [node])]


def text(node: Node) -> str:
    if not isinstance(node, ScalarNode) or not node.value.strip():
        raise fault(node, "expected one value")
    return node.value.strip()


def _quoted(node: Node) -> str:
    return json.dumps(text(node)[:60], ensure_ascii=False)


def matching(node: Node, pattern: str, expected: str) -> str:
    if not re.fullmatch(pattern, text(node), re.ASCII):
        raise fault(node, f"{_quoted(node)} is not {expected}")
    return text(node)


def converted(node: Node, convert: Callable[[str], T], expected: str) -> T:
    try:
        return convert(text(node))
    except (KeyError, ValueError):
        raise fault(node, f"{_quoted(node)} is not {expected}") from None


def switch(node: Node) -> bool:
    return converted(node, lambda word: _SWITCHES[word.lower()], "true or false")


def from_value(value: Any) -> Node:
    return yaml.compose(yaml.safe_dump(value), yaml.BaseLoader)


def dump(values: dict[str, Node]) -> str:
    pairs = [(from_value(name), value) for name, value in values.items()]
    root = MappingNode(yaml.BaseLoader.DEFAULT_MAPPING_TAG, pairs, flow_style=False)
    return yaml.serialize(root, Dumper=yaml.BaseDumper, allow_unicode=True, width=1 << 30)


def source_line(root: MappingNode, dumped: str, line: int) -> int | None:
    """The line of `root`'s file that became this line of `dumped`."""
    copies = {pair[0].value: pair for pair in parse(dumped.encode()).value}
    pending = [both for pair in root.value
               for both in zip(pair, copies.get(pair[0].value, ()))][::-1]
    seen = set()
    while pending:
        original, copy = pending.pop()
        if copy.start_mark.line + 1 == line:
            return original.start_mark.line + 1
        if id(copy) not in seen and type(original) is type(copy):
            seen.add(id(copy))
            pending += reversed(list(zip(_children(original), _children(copy))))
    return None


def _children(node: Node) -> list[Node]:
    if isinstance(node, MappingNode):
        return [child for pair in node.value for child in pair]
    return node.value if isinstance(node, SequenceNode) else []
