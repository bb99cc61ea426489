"""The text of a first config, from guesses about the data files. Whatever is in doubt is marked, not guessed."""

import json
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path

from thzinv_cli.config.reader import UNKNOWN_MARK
from thzinv_cli.config.units import DELAY_UNITS, MM_PER_LENGTH_UNIT, SPECTRAL_UNITS
from thzinv_cli.sources.axis_values import evident_spectral_unit
from thzinv_cli.sources.guess.meanings import SPECTRA_WORDS, Guess, stated_unit, words
from thzinv_cli.sources.guess.survey import Entry

# A key, its value (text, or further lines), and a comment. The comment of a marked value says what belongs there.
Line = tuple[str, "str | list[Line]", str]

_WANTED = {
    "shots": "the spectra with THz, as file.h5::/path",
    "reference": "spectra with the THz beam blocked; if interleaved with the shots, give both a `pattern` or a `flag`",
    "dark": "spectra with the probe blocked (or delete this line)",
    "wavelength": "the wavelength axis: file.h5::/path, a text file, or {polynomial: [first, step], units: nm}",
    "scan": "a delay scan, (delays, shots, pixels); or replace scan and delays with `alpha` or `table`",
    "delays": "the delay of each step: file.h5::/path, or {step: 0.5, count: 25, units: ps}",
}
_FOOTER = """
# Add `stretcher: glass` or `stretcher: grating` to `calibration`. It settles which way time runs.
# spectrometer:
#   resolution_nm: 0.2   # full width at half maximum of the line shape
#   saturation: 65535    # counts, if the camera saturates below the limit of its data type
# probe: {interleaved: true}   # if the references were taken among the shots, but are stored apart
# prior: {kind: pooled}      # pooled | learned | null-rule
# inversion: {method: map}   # map | mala | tikhonov | tsvd
"""


def _scalar(text: str) -> str:
    is_plain = re.fullmatch(r"[\w./][\w./:*-]*[\w*]|\w", text, re.ASCII) and text.lower() != "null"
    return text if is_plain else json.dumps(text, ensure_ascii=False).encode(errors="backslashreplace").decode()


def _track(entry: Entry) -> list[str]:
    """What is left of a name without its role: the same for `shots_b` and `reference_b`."""
    roles = set().union(*SPECTRA_WORDS.values())
    return [word for word in words(f"{entry.file.stem} {entry.inner or ''}") if word not in roles]


class Draft:
    """`text()` gives the YAML, and fills `unknown` with one sentence per mark in it."""

    def __init__(self, guesses: Sequence[Guess], folder: Path) -> None:
        self._guesses, self._folder = guesses, folder
        self.unknown: list[str] = []

    def text(self) -> str:
        self.unknown = []
        channels = self._channels()
        body = ["data:"]
        for index, channel in enumerate(channels):
            if len(channels) == 1:
                body += self._render(channel, "  ", "data.")
            else:
                first, *rest = self._render(channel, "    ", f"data.{index}.")
                body += ["  - " + first.lstrip(), *rest]
        order = "a scan must be of the first channel above" if len(channels) > 1 else ""
        body += ["", *self._render([("calibration", self._calibration(), order)], "", "")]
        body += ["", *self._validation()]
        head = ["# Written by `thzinv init`. Paths are relative to this file. `thzinv check` tests it."]
        if self.unknown:
            head.append(f"# Replace each {UNKNOWN_MARK} first: the data files do not say what belongs there.")
        return "\n".join([*head, "", *body]) + _FOOTER

    def _render(self, lines: list[Line], indent: str, above: str) -> list[str]:
        rendered = []
        for key, value, comment in lines:
            comment = "".join(c if c.isprintable() else " " for c in comment)
            if value == UNKNOWN_MARK:
                self.unknown.append(f"{above}{key}: {comment}")
            text = f"{indent}{key}: {value}" if isinstance(value, str) else f"{indent}{key}:"
            rendered.append(f"{text:<44}  # {comment}" if comment else text)
            if not isinstance(value, str):
                rendered += self._render(value, indent + "  ", f"{above}{key}.")
        return rendered

    def _all(self, *roles: str) -> list[Entry]:
        return [guess.entry for guess in self._guesses if guess.role in roles]

    def _location(self, entry: Entry) -> str:
        """Relative where the config and the data could be moved together."""
        file = Path(os.path.realpath(entry.file.parent)) / entry.file.name
        try:
            relative = Path(os.path.relpath(file, os.path.realpath(self._folder)))
        except ValueError:
            relative = file
        path = (relative if relative.parts.count("..") <= 1 else file).as_posix()
        path = "./" + path if path.startswith("~") else path
        return _scalar(f"{path}::{entry.inner}" if entry.inner else path)

    def _source(self, key: str, entry: Entry, options: Sequence[Line] = (), comment: str = "") -> Line:
        named = {"attribute": entry.attribute, "column": None if key in SPECTRA_WORDS else entry.column}
        options = [*((name, _scalar(value), "") for name, value in named.items() if value), *options]
        path = self._location(entry)
        return (key, [("path", path, ""), *options], comment) if options else (key, path, comment)

    def _missing(self, key: str, candidates: Sequence[Entry]) -> Line:
        listed = ", ".join(self._location(entry) for entry in candidates[:6])
        return key, UNKNOWN_MARK, _WANTED[key] + (f"; perhaps {listed}" if listed else "")

    def _spectra(self, key: str, found: list[Entry], options: Sequence[Line] = ()) -> Line:
        if len(found) != 1:
            return self._missing(key, found or self._all("spectra"))
        entry = found[0]
        shape = f"{entry.count} of {entry.shape}" if entry.count > 1 else str(entry.shape)
        return self._source(key, entry, options, shape)

    def _channels(self) -> list[list[Line]]:
        shots, references = self._all("shots") or self._all("spectra"), self._all("reference")
        paired = [[other for other in references if _track(other) == _track(entry)] for entry in shots]
        if len(shots) < 2 or len(references) != len(shots) or any(len(found) != 1 for found in paired):
            return [self._channel(shots, references)]
        geometry: list[Line] = [
            ("gain", UNKNOWN_MARK, "1 if THz modulates this track, -1 if in the opposite sense, 0 for a monitor"),
            ("phase_deg", UNKNOWN_MARK, "0 for near-crossed or balanced; 45 and -45 for phase diversity"),
        ]
        return [self._channel([entry], found) + geometry for entry, found in zip(shots, paired, strict=True)]

    def _channel(self, shots: list[Entry], references: list[Entry]) -> list[Line]:
        entry = shots[0] if len(shots) == 1 else None
        options = [self._source(role, found) for role in ("ids", "timestamps") if (found := self._beside(entry, role))]
        if groups := self._beside(entry, "groups"):
            options.append(self._source("groups", groups, comment="shots with the same label get a mean of their own"))
        reference = (
            self._spectra("reference", references) if references else self._missing("reference", self._all("spectra"))
        )
        if entry and (flag := self._beside(entry, "flag")):
            options += self._flag(flag, "with THz (or delete flag and equals to take every frame)")
            if not references:
                reference = self._source("reference", entry, self._flag(flag, "with the THz beam blocked"))
        lines = [self._spectra("shots", shots, options), reference]
        if darks := self._all("dark"):
            lines.append(self._spectra("dark", [d for d in darks if entry and _track(d) == _track(entry)] or darks))
        lines.append(self._wavelength(entry))
        if entry and _has_rows(entry):
            mend = "[first, last] camera row to sum, counted from 0; if there are no rows, delete this and give `axes`"
            lines.append(("rows", UNKNOWN_MARK, mend))
        return lines

    def _flag(self, flag: Entry, meaning: str) -> list[Line]:
        return [self._source("flag", flag), ("equals", UNKNOWN_MARK, f"the flag's value for frames {meaning}")]

    def _beside(self, spectra: Entry | None, role: str) -> Entry | None:
        """The only entry of a role that has one value for each frame of `spectra`."""
        if spectra is None:
            return None
        sizes = spectra.long_axes
        counts = {spectra.count} if spectra.count > 1 else {*sizes[:1], *sizes[-1:], math.prod(sizes[:-1])}
        found = [entry for entry in self._all(role) if entry.count * math.prod(entry.shape) in counts]
        found = _nearest(found, spectra) if all(entry.file == spectra.file for entry in found) else found
        found = [entry for entry in found if entry.file == spectra.file] or found * (len(self._all(role)) == 1)
        is_other = found and set(words(found[0].inner or "")) & (SPECTRA_WORDS["dark"] | {"reference", "ref", "scan"})
        return found[0] if len(found) == 1 and not is_other else None

    def _wavelength(self, shots: Entry | None) -> Line:
        found = [entry for entry in self._all("wavelength") if not shots or max(entry.shape) in shots.shape]
        found = _nearest(found, shots)
        if len({entry.values.tobytes() for entry in found if entry.values is not None}) != 1:
            key, mark, comment = self._missing("wavelength", found)
            return (
                key,
                mark,
                comment + ("; the stored axis holds only pixel numbers" if self._all("pixel numbers") else ""),
            )
        entry = found[0]
        assert entry.values is not None
        unit = stated_unit(entry) or (None if entry.units else evident_spectral_unit(entry.values))
        span = f"{entry.values[0]:.6g} to {entry.values[-1]:.6g}"
        if unit in SPECTRAL_UNITS:
            return self._source("wavelength", entry, (), f"{span} {unit}" + " (assumed)" * (not stated_unit(entry)))
        return self._source("wavelength", entry, [("units", UNKNOWN_MARK, f"one of {', '.join(SPECTRAL_UNITS)}")], span)

    def _calibration(self) -> list[Line]:
        scans, tables = self._all("scan"), self._all("table")
        if not scans and len({entry.file for entry in tables}) == 1:
            return [("table", self._location(tables[0]), "group delay against wavelength")]
        scan = scans[0] if len(scans) == 1 else None
        steps = {*scan.shape, scan.count} if scan else set()
        found = _nearest([e for e in self._all("delays") if e.count * math.prod(e.shape) in steps], scan)
        if len(found) != 1:
            return [self._spectra("scan", scans), self._missing("delays", found or self._all("delays"))]
        unit, options = stated_unit(found[0]), []
        if unit not in DELAY_UNITS:
            options.append(("units", UNKNOWN_MARK, "fs, ps or s; or mm, and then add `passes` and `direction`"))
        elif unit in MM_PER_LENGTH_UNIT:
            options.append(("passes", UNKNOWN_MARK, f"path added per {unit} of travel: 2 for one retroreflector"))
            options.append(("direction", UNKNOWN_MARK, "1 if a larger position makes the THz pulse later, else -1"))
        comment = "" if unit in MM_PER_LENGTH_UNIT else "a larger delay means that the THz pulse arrives later"
        return [self._spectra("scan", scans), self._source("delays", found[0], options, comment)]

    def _validation(self) -> list[str]:
        found = list(dict.fromkeys(self._location(entry) for entry in self._all("delay_line")))
        if len(found) == 1:
            return self._render([("validation", [("delay_line", found[0], "only the report uses it")], "")], "", "")
        return ["# validation:", f"#   delay_line: {next(iter(found), 'delay_line.csv')}   # to compare, in the report"]


def _has_rows(entry: Entry) -> bool:
    is_camera = entry.inner == "/frames" and entry.file.suffix.lower() in (".sif", ".sifx", ".spe")
    return entry.shape[1] > 1 if is_camera else len(entry.long_axes) + (entry.count > 1) > 2


def _nearest(entries: list[Entry], to: Entry | None) -> list[Entry]:
    """Those in the same file as `to` and closest to it in the tree, or all if none is in that file."""

    def closeness(entry: Entry) -> int:
        if to is None or entry.file != to.file:
            return -1
        pairs = zip((entry.inner or "").split("/"), (to.inner or "").split("/"), strict=False)
        return next(
            (depth for depth, (mine, theirs) in enumerate(pairs) if mine != theirs), 99 * (entry.inner == to.inner)
        )

    closest = max(map(closeness, entries), default=0)
    return [entry for entry in entries if closeness(entry) == closest]
