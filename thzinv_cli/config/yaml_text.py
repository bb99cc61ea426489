"""YAML to plain dicts, lists and strings.

Scalars stay text until the config's schema says what they are. YAML's own guesses turn `010` into 8, `1:00:00` into
3600 and `1e-3` into a string.
"""

import re
from typing import Any

import yaml

from thzinv_cli.errors import InputError

MAX_VALUES = 50_000
MAX_DEPTH = 20
# Double-quoted text is taken as escaped only if all its backslashes are as YAML and JSON writers make them.
_ESCAPED = re.compile(r'(?:[^\\]|\\[\\"/ \n]|\\x[0-9A-F]{2}|\\u[0-9A-Fa-f]{4}|\\U[0-9A-F]{8})*')
_QUOTED = re.compile(r'"((?:[^"\\]|\\.)*)"', re.DOTALL)


class _Loader(yaml.SafeLoader):
    """Keeps the backslashes of a double-quoted Windows path, and stops early on input that no config resembles."""

    nodes = 0
    flow_level: int

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.nodes += 1
        if self.nodes > MAX_VALUES:
            raise _TooLarge
        return super().compose_node(parent, index)

    def scan_flow_scalar(self, style: str) -> yaml.ScalarToken:
        found = _QUOTED.match(self.buffer, self.pointer) if style == '"' else None
        if not found or "\n" in found[1] or not _is_windows_path(found[1]):
            return super().scan_flow_scalar(style)
        start = self.get_mark()
        self.forward(len(found[0]))
        return yaml.ScalarToken(found[1], False, start, self.get_mark(), style)

    def fetch_flow_collection_start(self, token_class: Any) -> None:
        if self.flow_level > MAX_DEPTH:
            raise _TooLarge
        super().fetch_flow_collection_start(token_class)


def _is_windows_path(quoted: str) -> bool:
    return not _ESCAPED.fullmatch(quoted) or bool(re.match(r"[A-Za-z]:\\[xuU]", quoted))


class _TooLarge(Exception):
    pass


class _Builder:
    def __init__(self, origin: str) -> None:
        self.origin = origin
        self.values = 0

    def build(self, node: yaml.Node, keys: tuple[str, ...]) -> Any:
        self.values += 1
        if self.values > MAX_VALUES or len(keys) > MAX_DEPTH:
            raise _TooLarge
        if isinstance(node, yaml.ScalarNode):
            # JSON writers escape a character beyond U+FFFF as two halves, which YAML leaves apart.
            text = node.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
            return None if node.tag.endswith(":null") else text.strip()
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, (*keys, str(index))) for index, item in enumerate(node.value)]
        return self._mapping(node, keys)

    def _mapping(self, node: yaml.Node, keys: tuple[str, ...]) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for key_node, value_node in node.value:
            line = key_node.start_mark.line + 1
            if not isinstance(key_node, yaml.ScalarNode):
                raise InputError(f"{self.origin}, line {line}: a key must be a plain word. Check the brackets.")
            key = key_node.value
            if key in lines:
                raise InputError(
                    f"{self.origin}: {'.'.join((*keys, key))} is given twice, on lines {lines[key]} and {line}. "
                    "Keep one."
                )
            lines[key] = line
            value = self.build(value_node, (*keys, key))
            if key != "<<":
                own[key] = value
                continue
            for other in value if isinstance(value, list) else [value]:
                if not isinstance(other, dict):
                    raise InputError(f"{self.origin}, line {line}: << must refer to a block of keys.")
                merged = other | merged
        return merged | own


def _syntax_error(error: yaml.YAMLError, text: str, origin: str) -> InputError:
    mark = getattr(error, "problem_mark", None)
    if mark is None:
        return InputError(f"{origin} is not valid YAML: {str(error).splitlines()[0]}. Save it again as UTF-8.")
    lines = text.split("\n")
    line = lines[min(mark.line, len(lines) - 1)]
    problem = " ".join(filter(None, (getattr(error, "context", None), getattr(error, "problem", None))))
    if "\t" in line:
        mend = "YAML does not allow tabs; use spaces."
    elif "\\" in line:
        mend = "Write paths with / or in single quotes."
    elif "alias" in problem:
        mend = "Put quotes around a value that starts with *."
    elif "single document" in problem:
        mend = "Remove the --- line."
    else:
        mend = "Check the indentation, brackets and quotes here and just above, and that a space follows each colon."
    return InputError(f"{origin}, line {mark.line + 1}: not valid YAML ({problem}): {line.strip()[:80]!r}. {mend}")


def parse_yaml(text: str, origin: str) -> Any:
    """Nested dicts and lists of `str` and None. `origin` names the text in messages."""
    # Text pasted from a web page or a word processor brings no-break spaces, unseen tabs and code fences.
    text = re.sub(r"(?m)^[ \xa0-]+|(?<=:)[ \t\xa0]+|[ \t\xa0]{1,40}(?=#|$)", _spaces, text)
    text = re.sub(r"(?m)^```\w*$", "", text)
    try:
        root = yaml.compose(text, _Loader)
        return None if root is None else _Builder(origin).build(root, ())
    except (_TooLarge, RecursionError):
        raise InputError(
            f"{origin} holds over {MAX_VALUES:,} values or {MAX_DEPTH} levels once its aliases are expanded, "
            "the limit for a config. Keep long lists in files of their own."
        ) from None
    except yaml.YAMLError as error:
        raise _syntax_error(error, text, origin) from None


def _spaces(match: re.Match[str]) -> str:
    return re.sub(r"[\t\xa0]", " ", match[0])
