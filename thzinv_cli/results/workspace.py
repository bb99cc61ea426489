"""An output folder, and whether each file in it still matches the config and the inputs."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

from thzinv_cli.config.reader import load_config
from thzinv_cli.config.settings import Config
from thzinv_cli.decoding import unreadable
from thzinv_cli.errors import InputError
from thzinv_cli.results.changes import changes_since
from thzinv_cli.results.fingerprint import Fingerprints, digest, stamp_of
from thzinv_cli.results.output_file import (
    NewerFormat,
    Provenance,
    Summary,
    get_revision,
    is_simulated,
    open_output,
    read_summary,
)
from thzinv_cli.results.stage_keys import STAGES, parts_of, settings_of
from thzinv_cli.shell import command_line
from thzinv_cli.sources.dependencies import Part, input_files

State = Literal["missing", "stale", "current"]


class _Origin(NamedTuple):
    """What a stage's file says that it was made with."""

    key: str | None
    revision: int
    selection: str | None


class Workspace:
    def __init__(self, config: Path | str, *, output: Path | str | None = None, overrides: Sequence[str] = ()):
        self.config: Config = load_config(config, overrides)
        self.overrides = tuple(overrides)
        self._chosen_output = output is not None
        self.folder = Path(output or self.config.output or self.config.path.parent / "results").absolute()
        self._fingerprints = Fingerprints(self.folder / ".fingerprints.json")
        self._inputs: dict[Part, dict[str, str]] = {}
        self._origins: dict[tuple[object, ...], _Origin] = {}

    def path(self, stage: str) -> Path:
        return self.folder / STAGES[stage].file

    def arguments(self, *, name_output: bool = False) -> list[str]:
        """The command-line arguments that name this workspace."""
        output = ["--output", str(self.folder)] * (name_output or self._chosen_output)
        return [str(self.config.path), *output, *(word for each in self.overrides for word in ("--set", each))]

    def command(self, name: str, *options: str) -> str:
        return command_line(["thzinv", name, *self.arguments(), *options])

    def inputs(self, stage: str | None) -> dict[str, str]:
        """The hashes of all files that `stage` depends on, itself or through earlier stages."""
        if stage is None:
            return {}
        found = self.inputs(STAGES[stage].before)
        for part in parts_of(self.config, stage, STAGES[stage].revision):
            found |= self._hashes(part)
        return found

    def key(self, stage: str, revision: int | None = None) -> str:
        """A digest of the settings, input contents and methods behind a stage. Where the files lie is no part of it.

        It is the key that the stage would be made with now, or was made with by an earlier `revision` of its method.
        Earlier stages count with the revisions that their files record. So a folder stays current when a method
        improves, and redoing one of its stages makes the later ones stale.

        Settings at their defaults are left out, so that a release that adds a setting makes no result stale.
        """
        spec = STAGES[stage]
        revision = revision or spec.revision
        contents = [list(self._hashes(part).values()) for part in parts_of(self.config, stage, revision)]
        before = spec.before and self.key(spec.before, self.revision(spec.before))
        return digest(
            [stage, before, settings_of(self.config, stage, revision), contents, *[revision] * (revision > 1)]
        )

    def revision(self, stage: str) -> int:
        """The revision of the method that made a stage's file; today's if there is no such file."""
        try:
            return self._origin(self.path(stage), stage).revision
        except InputError:
            return STAGES[stage].revision

    def revisions(self, stage: str | None) -> dict[str, int]:
        """Those of the files of `stage` and of all before it."""
        return {} if stage is None else self.revisions(STAGES[stage].before) | {stage: self.revision(stage)}

    def outdated(self) -> list[str]:
        """The stages whose files were made by a method that has since been improved."""
        return [stage for stage, revision in self.revisions("invert").items() if revision < STAGES[stage].revision]

    def report_key(self) -> str:
        """The report also depends on which shots the reconstruction holds."""
        with open_output(self.path("invert")) as file:
            return digest([self.key("report"), file.attrs["selection"]])

    def provenance(self, stage: str) -> Provenance:
        inputs = self.inputs(stage)
        confirm = partial(self._fingerprints.confirm, inputs)
        revisions = self.revisions(STAGES[stage].before) | {stage: STAGES[stage].revision}
        simulated = is_simulated(Path(next(iter(inputs))))
        return Provenance(self.config, self.key(stage), inputs, revisions, simulated, confirm)

    def state(self, stage: str, *, path: Path | None = None, selection: str | None = None) -> State:
        """Whether a stage's file (or the one at `path`) is current, and holds the shots of `selection` if given."""
        path = path or self.path(stage)
        self.inputs(stage)  # A missing input is named as such, not taken for a stale result.
        if not path.exists():
            return "missing"
        try:
            key, revision, held = self._origin(path, stage)
        except NewerFormat:
            raise
        except InputError:
            return "stale"
        return "current" if selection in (None, held) and key == self.key(stage, revision) else "stale"

    def require(self, stage: str | None) -> None:
        """Stop, naming the command to run, unless `stage` and all before it are current."""
        if stage is None:
            return
        self.require(STAGES[stage].before)
        state = self.state(stage)
        if state == "missing":
            raise InputError(f"{self.path(stage)} is missing. First run: {self.command(stage)}")
        if state == "stale":
            raise InputError(
                f"{self.path(stage)} {self._why_stale(self.path(stage))}. "
                f"Give the same --set options as then, or first run: {self.command(stage, '--update')}"
            )

    def refuse_to_replace(self, path: Path, state: State, *, force: bool) -> None:
        """Inputs are never written over, and other results only if that is asked for by `force`."""
        parts: tuple[Part, ...] = ("probe", "calibration", "shots", "groups", "crystal")
        if path.exists() and path.resolve() in {Path(name).resolve() for part in parts for name in self._hashes(part)}:
            raise InputError(f"{path} is an input of {self.config.path}. Choose another folder with --output.")
        if state == "stale" and not force:
            raise InputError(
                f"{path} {self._why_stale(path)}. Add --update to replace what is stale, or --force to start again; "
                "or keep it, and choose another folder with --output."
            )

    def summary(self, stage: str) -> Summary:
        return read_summary(self.path(stage))

    def forget_inputs(self) -> None:
        """Read every input afresh, whatever its size and times suggest."""
        self._fingerprints.forget()
        self._inputs.clear()

    def remember_inputs(self) -> None:
        self._fingerprints.save()

    def _origin(self, path: Path, stage: str) -> _Origin:
        """Every key asks for it again, so it is remembered for as long as the file stays the same."""
        try:
            stamp = (path, stage, *stamp_of(path))
        except OSError as error:
            raise unreadable(path, error) from error
        if stamp not in self._origins:
            with open_output(path) as file:
                key, selection = map(file.attrs.get, ("key", "selection"))
                self._origins[stamp] = _Origin(key, get_revision(file, stage), selection)
        return self._origins[stamp]

    def _why_stale(self, path: Path) -> str:
        """Of a stage's file, or else a shard."""
        stage = next((name for name, spec in STAGES.items() if spec.file == path.name), "invert")
        try:
            with open_output(path) as file:
                changes = changes_since(file, stage, self.config, self.inputs(stage))
                if file.attrs["key"] == self.key(stage, get_revision(file, stage)):
                    return "holds other shots than --shots now selects"
        except InputError:
            return "is damaged, or was not written by thzinv"
        return f"was made from other inputs or settings: {changes or 'an earlier stage has been redone since'}"

    def _hashes(self, part: Part) -> dict[str, str]:
        if part not in self._inputs:
            self._inputs[part] = self._fingerprints.of(input_files(self.config, part))
        return self._inputs[part]
