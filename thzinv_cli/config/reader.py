"""From a YAML file and `--set` overrides to a validated `Config`."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from thzinv_cli.config.locations import absolute_path
from thzinv_cli.config.messages import explain
from thzinv_cli.config.settings import Config
from thzinv_cli.config.yaml_text import parse_yaml
from thzinv_cli.decoding import read_head, read_text
from thzinv_cli.errors import InputError

MAX_CONFIG_BYTES = 2**18
UNKNOWN_MARK = "FILL_IN"
_SOURCE_KEYS = (
    *("shots", "reference", "dark", "wavelength", "flag", "ids", "timestamps", "delay_line"),
    *("scan", "scan_reference", "scan_delays", "delays", "table"),
)


def load_config(path: Path | str, overrides: Sequence[str] = ()) -> Config:
    """Read and validate a config. Each override is `dotted.key=value`; its paths, too, are relative to the file."""
    path = Path(path).absolute()
    if not path.exists():
        raise InputError(f"The config {path} does not exist. Check the path; `thzinv init FILE` writes a config.")
    if read_head(path, 4) == b"\x89HDF":
        raise InputError(f"{path} is a data file, not a config. `thzinv init {path.name}` writes a config for it.")
    raw = parse_yaml(read_text(path, limit_bytes=MAX_CONFIG_BYTES, what="a config"), str(path))
    if not isinstance(raw, dict):
        state = "is empty" if raw is None else "is not made of `key: value` lines"
        raise InputError(f"{path} {state}. A config needs `data` and `calibration`; `thzinv init FILE` writes one.")
    for override in overrides:
        _apply_override(raw, override)
    if marked := list(_marked_keys(raw, ())):
        raise InputError(
            f"{path} still has {UNKNOWN_MARK} at {', '.join(marked)}. The data files do not say what belongs there: "
            "replace each mark as the comment beside it explains."
        )
    config = _validate(raw, path, f"{path} (with --set)" if overrides else str(path))
    if config.calibration.scan is not None and config.data[0].gain == 0:
        raise InputError(
            f"{path}: data.0.gain is 0, but calibration.scan is a scan of the first channel. "
            "List first the channel that was scanned."
        )
    scanned = [index for index, channel in enumerate(config.data) if channel.scan is not None]
    if scanned and config.calibration.scan is None:
        raise InputError(
            f"{path}: data.{scanned[0]}.scan needs a scan of the first channel too. List first a channel that was "
            "scanned, and give its scan as calibration.scan."
        )
    config._path = path
    return config


def _validate(raw: dict[str, Any], path: Path, origin: str) -> Config:
    if isinstance(raw.get("output"), str):
        try:
            raw["output"] = absolute_path(raw["output"], path.parent) if raw["output"] else None
        except ValueError as error:
            raise InputError(f"{origin}: output: {error}.") from None
    while True:
        try:
            return Config.model_validate(raw, context={"base": path.parent})
        except ValidationError as failure:
            if not _respell_numbers(raw, failure):
                first, *others = explain(failure, raw)
                message = "\n  ".join((f"{origin}:", first, *others)) if others else f"{origin}: {first}"
                raise InputError(message) from None


def _respell_numbers(raw: dict[str, Any], failure: ValidationError) -> bool:
    """Turn `1e3` for a whole number, and a typographic minus sign, into numbers. Returns whether any was found."""
    changed = False
    for error in failure.errors():
        text = error["input"]
        if error["type"] not in ("int_parsing", "float_parsing") or not isinstance(text, str):
            continue
        try:
            number = float(re.sub("[\u2212\u2013]", "-", text))
        except ValueError:
            continue
        node: Any = raw
        part: Any
        for part in error["loc"]:
            if isinstance(part, int) and isinstance(node, dict):
                continue
            child = node[part] if isinstance(node, list) else node.get(part)
            if not isinstance(child, dict | list):
                if child == text:
                    node[part], changed = number, True
                break
            node = child
    return changed


def _marked_keys(node: Any, keys: tuple[str, ...]) -> Iterator[str]:
    if isinstance(node, dict | list):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _marked_keys(child, (*keys, str(key)))
    elif node == UNKNOWN_MARK:
        yield ".".join(keys)


def _apply_override(raw: dict[str, Any], override: str) -> None:
    dotted, equals, text = override.partition("=")
    keys = re.sub(r"\[(\d+)\]", r".\1", dotted.strip()).split(".")
    origin = f"--set {override}"
    if not equals or not all(keys):
        raise InputError(f"{origin} is not of the form dotted.key=value, as in prior.kind=null-rule.")
    if keys[0] == "data" and len(keys) > 1:
        # One channel may be written with or without its list, and addressed with or without its index.
        if keys[1].isdecimal() and not isinstance(raw.get("data"), list):
            raw["data"] = [raw.get("data")]
        elif not keys[1].isdecimal() and isinstance(raw.get("data"), list) and len(raw["data"]) == 1:
            keys.insert(1, "0")
    node: Any = raw
    for depth, key in enumerate(keys):
        slot: Any = key
        if isinstance(node, list):
            if not key.isdecimal() or len(key) > 9 or int(key) >= len(node):
                above = ".".join(keys[:depth])
                raise InputError(
                    f"{origin}: {above} is a list of {len(node)}. Pick an entry by its number, counted from 0, "
                    f"as in {above}.0."
                )
            slot = int(key)
        if depth == len(keys) - 1:
            node[slot] = parse_yaml(text, origin)
            return
        child = node[slot] if isinstance(node, list) else node.get(slot)
        if child is None or child == UNKNOWN_MARK:
            node[slot] = {}
        elif isinstance(child, str) and key in _SOURCE_KEYS:
            node[slot] = {"path": child}
        elif isinstance(child, str):
            raise InputError(f"{origin}: {'.'.join(keys[: depth + 1])} is a single value and has no keys under it.")
        node = node[slot]
