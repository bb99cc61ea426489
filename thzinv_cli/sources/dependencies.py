"""The files whose bytes each part of an analysis depends on."""

from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import h5py

from thzinv_cli.config.locations import split_location
from thzinv_cli.config.settings import Config
from thzinv_cli.config.sources import Source, Spectra
from thzinv_cli.formats import hdf5
from thzinv_cli.formats.detect import file_format
from thzinv_cli.formats.hdf5 import find_node, reading
from thzinv_cli.formats.hdf5_dataset import storage_of
from thzinv_cli.formats.spool import spool_files
from thzinv_cli.sources.open_files import Files, Member, expand_files

Part = Literal["probe", "calibration", "shots", "groups", "crystal", "validation"]


def input_files(config: Config, part: Part) -> list[Path]:
    """Each file once, in a fixed order, with patterns expanded and links and virtual sources followed."""
    found: list[Path] = []
    with Files() as files:
        for location in dict.fromkeys(_locations(config, part)):
            named = expand_files(split_location(location)[0])
            found += named + [part for path in named if path.suffix.lower() == ".sifx" for part in spool_files(path)]
            if file_format(named[0]) is not hdf5:
                continue
            # One writer made all the members of a pattern, so if the outer two stand alone the others need no opening.
            members = files.members(location)
            if any(_behind(files, member) != [member.file] for member in {members[0], members[-1]}):
                found += [path for member in members for path in _behind(files, member)]
    return list(dict.fromkeys(found))


def _locations(config: Config, part: Part) -> Iterator[str]:
    channels, calibration = config.data, config.calibration
    sources: dict[str, list[Source | None]] = {
        "probe": [source for one in channels for source in (one.reference, one.dark, one.wavelength)],
        "calibration": [
            *(calibration.scan, calibration.delays, calibration.table, calibration.reference),
            *(source for one in channels for source in (one.scan, one.scan_delays, one.scan_reference)),
        ],
        "shots": [source for one in channels for source in (one.shots, one.shots.ids, one.shots.timestamps)],
        "groups": [one.shots.groups for one in channels],
        "crystal": [config.crystal.response if config.crystal else None],
        "validation": [config.validation.delay_line],
    }
    flags = [source.flag for source in sources[part] if isinstance(source, Spectra)]
    earlier = calibration.file if part == "calibration" else None
    named = (getattr(source, key, None) for key in ("path", "pulse_ids") for source in sources[part] + flags)
    return filter(None, (*named, earlier))


def _behind(files: Files, member: Member) -> list[Path]:
    file = files.handle(member.file, keep=False)
    found = [member.file]
    if not isinstance(file, h5py.File):
        return found
    with reading(member):
        parts = [part for part in (member.inner or "").split("/") if part]
        find_node(file, member.inner or "/")
        nodes = [file["/" + "/".join(parts[:depth])] for depth in range(len(parts) + 1)]
        found += [Path(node.file.filename) for node in nodes]
        if isinstance(nodes[-1], h5py.Dataset):
            found += storage_of(nodes[-1], str(member), []).files
        elif len(nodes[-1]) <= 100:
            # A table or a waveform may be two datasets of the group named.
            children = (nodes[-1].get(name) for name in nodes[-1])
            found += [Path(child.file.filename) for child in children if isinstance(child, h5py.Dataset)]
    return list(dict.fromkeys(found))
