"""Validation failures in plain words, each under the key as the user wrote it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from thzinv_cli.config.settings import Config

_OTHER_NAMES = {
    "l": "length_ps",
    "ell": "length_ps",
    "background": "dark",
    "signal": "shots",
    "file": "path",
    "dataset": "path",
    "source": "path",
    "chirp": "alpha",
    "channels": "data",
}
_PATTERN_HINTS = {
    "time": "a time limit such as 30 (minutes), 1:00:00 or 2-00:00:00",
    "memory": "an amount such as 4000 (megabytes) or 4G",
}
_BOUNDS = {"gt": "more than", "ge": "at least", "lt": "less than", "le": "at most"}
_KINDS = {
    "float": "a number",
    "finite": "a finite number",
    "int": "a whole number",
    "bool": "true or false (1 or 0)",
    "string": "one piece of text",
    "path": "a path",
    "tuple": "a list in square brackets",
}


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)


def _all_keys(model: type[BaseModel], above: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    for name, field in model.model_fields.items():
        yield (*above, name)
        if inner := _model_in(field.annotation):
            yield from _all_keys(inner, (*above, name))


def _suggest(location: Sequence[str | int], shown: str) -> str:
    """What to say after an unknown key."""
    written = str(location[-1])
    section = tuple(part for part in location[:-1] if isinstance(part, str))
    name = written.lower().replace("-", "_").replace(" ", "_")
    name = _OTHER_NAMES.get(name, name)
    keys = sorted(_all_keys(Config), key=lambda key: (key[:1] != section[:1], len(key)))
    siblings = [key[-1] for key in keys if key[:-1] == section]
    if written.isdigit():
        return "If it is the rest of a number, write that number with a decimal point, not a comma."
    if ":" in written:
        return "Put a space after the colon."
    if (*section, *name.split(".")) in keys and "." in name:
        return "In a file, write each part of a dotted key on a line of its own, indented under the one before."
    near = [key for key in siblings if key == name or key.startswith(name + "_")]
    elsewhere = [key for key in keys if key[-1] == name or key[-1].startswith(name + "_")]
    near = near or get_close_matches(name, siblings, 1, 0.85 if elsewhere else 0.65)
    if near:
        return f"Did you mean {shown.removesuffix(written)}{near[0]}?"
    close = get_close_matches(name, [key[-1] for key in keys], 1, 0.8)
    elsewhere = elsewhere or [key for key in keys if key[-1] in close]
    if elsewhere:
        return f"Did you mean {'.'.join(elsewhere[0])}? Check its section and indentation."
    return f"The keys here are {', '.join(siblings)}."


def _shown_key(error: Mapping[str, Any], raw: Any) -> str:
    """The dotted key, without the levels that short forms add and the names of a union's members."""
    parts: list[str] = []
    for part in error["loc"]:
        if isinstance(part, int) and not isinstance(raw, list):
            continue
        if not isinstance(raw, dict | list) and not (raw is None and error["type"] == "missing"):
            break
        if isinstance(raw, list) and not (isinstance(part, int) and part < len(raw)):
            break
        parts.append(str(part))
        raw = raw.get(part) if isinstance(raw, dict) else raw and raw[part]
    return ".".join(parts) or "the config"


def _expected(error: Mapping[str, Any], key: str) -> str:
    kind, context = error["type"], error.get("ctx", {})
    if kind == "literal_error":
        return context["expected"].replace("'", "")
    if bound := next((name for name in _BOUNDS if name in context), None):
        return f"{_BOUNDS[bound]} {context[bound]:g}"
    if kind == "string_pattern_mismatch":
        return _PATTERN_HINTS.get(key.rpartition(".")[2], "one word, without spaces or quotes")
    if kind == "missing":
        return "a list of two, [first, last]"
    if kind in ("too_short", "too_long"):
        limit = f"least {context['min_length']}" if kind == "too_short" else f"most {context['max_length']}"
        return f"a list of at {limit}"
    if kind.startswith(("model", "dict")):
        return "a block of `key: value` lines, with a space after each colon"
    return _KINDS.get(kind.partition("_")[0], "something else")


def _sentence(errors: Sequence[Mapping[str, Any]], key: str) -> str:
    first = errors[0]
    value = first["input"]
    if first["type"] in ("extra_forbidden", "invalid_key"):
        return f"{key} is not a known key. {_suggest(first['loc'], key)}"
    if first["type"] == "missing" and isinstance(first["loc"][-1], str):
        return f"{key} is missing. Add it."
    if first["type"] == "value_error":
        return f"{key}: {first['ctx']['error']}."
    expected = ", or ".join(dict.fromkeys(_expected(error, key) for error in errors))
    if value is None:
        return f"{key} has no value. It must be {expected}; or remove the line."
    sentence = f"{key} must be {expected}, not {'a block of keys' if isinstance(value, dict) else repr(value)[:60]}."
    if isinstance(value, str) and first["type"].endswith("_parsing"):
        if re.fullmatch(r"[-+]?[\d.]+,[\d.eE+-]+", value):
            return f"{sentence} Use a decimal point and no thousands separator."
        if re.fullmatch(r"[-+]?[\d.]+\s*[^\d\s.].*", value):
            return f"{sentence} Write the number alone, without a unit."
    return sentence


def explain(failure: ValidationError, raw: Any) -> list[str]:
    """One sentence per faulty key of the parsed YAML `raw`, unknown keys first since they often cause the rest."""
    by_key: dict[str, list[Mapping[str, Any]]] = {}
    for error in sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden"):
        by_key.setdefault(_shown_key(error, raw), []).append(error)
    sentences = [_sentence(errors, key) for key, errors in list(by_key.items())[:10]]
    return sentences + ([f"... and {len(by_key) - 10} more."] if len(by_key) > 10 else [])
