"""What has changed since a result was made, in words."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

from thzinv_cli.config.settings import Config
from thzinv_cli.results.stage_keys import STAGES, earlier_defaults, settings_of

LISTED = 4
ABSENT = object()


def changes_since(file: h5py.File, stage: str, config: Config, inputs: Mapping[str, str]) -> str:
    """How `config` and the hashes of its `inputs` differ from those behind the `file` of `stage`."""
    changes: list[str] = []
    with suppress(ValueError):
        earlier = Config.model_validate_json(file.attrs["config"])
        for each in list(STAGES)[: list(STAGES).index(stage) + 1]:
            then, now = (settings_of(one, each, STAGES[each].revision) for one in (earlier, config))
            changes += _changed_settings(then, now)
        revision = json.loads(file.attrs.get("method_revisions", "{}")).get("select-prior", 1)
        changes = [text for text in changes if not text.startswith(_new_defaults(earlier, config, revision))]
    changes = [text for text in dict.fromkeys(changes) if not text.startswith("fits_bench")]
    changes += _changed_files(json.loads(file.attrs["inputs"]), inputs)
    return "; ".join(changes[:LISTED]) + f"; and {len(changes) - LISTED} more" * (len(changes) > LISTED)


def _new_defaults(earlier: Config, config: Config, revision: int) -> tuple[str, ...]:
    """The keys that the config does not name, and that had another default in this `revision` of select-prior."""
    return tuple(
        f"prior.{name} "
        for name, value in earlier_defaults(revision).items()
        if name not in config.prior.model_fields_set and getattr(earlier.prior, name) == value
    )


def _changed_settings(then: Any, now: Any, key: str = "") -> Iterator[str]:
    """Of two trees of settings that leave out their defaults."""
    if isinstance(then, list) and isinstance(now, list) and key == "data" and len(then) == len(now):
        for index, pair in enumerate(zip(then, now, strict=True)):
            yield from _changed_settings(*pair, f"{key}.{index}" if len(now) > 1 else key)
    elif all(each is ABSENT or isinstance(each, dict) for each in (then, now)):
        then, now = ({} if each is ABSENT else each for each in (then, now))
        for name in then | now:
            yield from _changed_settings(then.get(name, ABSENT), now.get(name, ABSENT), f"{key}.{name}".lstrip("."))
    elif then != now:
        yield f"{key} was {_shown(then)} and is now {_shown(now)}"


def _changed_files(then: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """From the hashes of the input files, by path. A file that has only moved has not changed."""
    names = {Path(path).name for path in then}
    before, after = set(then.values()), set(now.values())
    new = [path for path, sha in now.items() if sha not in before]
    gone = [path for path, sha in then.items() if sha not in after]
    left = {Path(path).name for path in now}
    found = [f"{path} {'has changed' if Path(path).name in names else 'is a new input'}" for path in new]
    return found + [f"{path} is no longer an input" for path in gone if Path(path).name not in left]


def _shown(value: Any) -> str:
    return "the default" if value is ABSENT else json.dumps(value)[:80]
