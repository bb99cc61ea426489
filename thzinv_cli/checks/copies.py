"""Noise makes every record differ from every other."""

from thzinv_cli.checks.tally import Tally
from thzinv_cli.findings import Caution
from thzinv_cli.sources.copies import originals
from thzinv_cli.sources.experiment import Experiment
from thzinv_cli.sources.stack import bursts

# A smaller share of copies narrows no band enough to matter.
HARMLESS = 0.05


def check_copies(experiment: Experiment) -> Tally:
    findings = []
    for name in ("shots", "reference"):
        stacks = [getattr(each, name) for each in experiment.channels]
        rows = bursts(len(stacks[0]))
        if len(copies := rows[~originals([stack.read(rows) for stack in stacks])]):
            found = (
                f"{len(copies)} of {len(rows)} records sampled from {stacks[0].key} ({stacks[0].label}) are exact "
                f"copies of earlier ones, the first at frame {stacks[0].frame_numbers(copies[:1])[0]}."
            )
            mend = (
                "Nothing is learned from a copy, but means count it, so their bands may be too narrow. Check whether "
                f"the camera keeps up and whether files overlap; {stacks[0].key}.frames can leave copies out."
            )
            findings.append(Caution(f"{found} {mend}") if len(copies) > HARMLESS * len(rows) else found)
    return Tally.of(findings, "No record is a copy of another.")
