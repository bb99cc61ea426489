"""Can an `ok` be believed? The calibration study's experiments, each with one ordinary mistake of a random size."""

import argparse
import logging
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import mistakes
import numpy as np
from cases import GEOMETRIES, draw
from common import publish, table, truth_on
from scoring import share_within

from thzinv_cli.batch.resources import default_workers
from thzinv_cli.errors import ContradictionError, InputError
from thzinv_cli.findings import findings_of, level_of
from thzinv_cli.results.stage_keys import PREPARATIONS
from thzinv_cli.results.verdict import wrongs_of
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.simulate.experiment import write_experiment
from thzinv_cli.stages import api
from thzinv_cli.stages.check import check

POOR_COVERAGE = 0.7
OUTCOMES = ("refused or `wrong`", "`caution`", "`ok`, time assumed", "`ok`, covered", "`ok`, not covered")


def either_way(rng, low, high):
    return rng.choice([-1, 1]) * rng.uniform(low, high)


def reversing(mistake):
    """In half of these runs the config names the stretcher."""

    def make(copy, rng):
        mistake(copy)
        if rng.random() < 0.5:
            del copy.config["calibration"]["stretcher"]

    return make


SWAPPED = "shots and references swapped"
DISPLACED = "the shots lie 0.03 to 0.3 nm beside their interleaved references"
STEPPED = "the shots have 2 to 12 % more or less light than their interleaved references"
MISTAKES = {
    "α off by 2 to 25 %, no scan": lambda copy, rng: mistakes.given_alpha(copy, 1 + either_way(rng, 0.02, 0.25)),
    SWAPPED: lambda copy, rng: mistakes.swapped(copy, rng.random() < 0.5),
    "a frame dropped from an alternating stack": lambda copy, rng: mistakes.alternating(copy, rng.uniform(0.05, 0.95)),
    "`direction` reversed": reversing(mistakes.reversed_delays),
    "frames mirrored": reversing(mistakes.mirrored),
    "α of the wrong sign": lambda copy, rng: mistakes.given_alpha(copy, -1),
    "references exposed 1.03 to 2.2 times more or less": lambda copy, rng: mistakes.exposure(
        copy, np.exp(either_way(rng, 0.03, 0.8))
    ),
    "10 to 100 % of the dark taken from the shots": lambda copy, rng: mistakes.dark_subtracted(
        copy, min(rng.uniform(0.1, 1.5), 1)
    ),
    "shots summed over 2 to 20 pulses": lambda copy, rng: mistakes.summed(copy, int(rng.integers(2, 21))),
    "a second channel 1 to 5 shots out of step": lambda copy, rng: mistakes.lagging(copy, int(either_way(rng, 1, 6))),
    "the probe jumps by 0.1 to 2 nm": lambda copy, rng: mistakes.jumping(
        copy, either_way(rng, 0.1, 2), rng.uniform(0.1, 0.9)
    ),
    "a scan of an unchirped probe": lambda copy, rng: mistakes.unchirped(copy, rng.uniform(0.04, 0.3)),
    "a line of 1 to 10 % and 0.5 to 4 nm in the shots": lambda copy, rng: mistakes.scattered(
        copy, 10 ** rng.uniform(-2, -1), rng.uniform(765, 795), rng.uniform(0.5, 4)
    ),
    DISPLACED: lambda copy, rng: mistakes.jumping(copy, either_way(rng, 0.03, 0.3), 0),
    STEPPED: lambda copy, rng: mistakes.exposure(copy, 1 + either_way(rng, 0.02, 0.12)),
}
REVERSING = ("`direction` reversed", "frames mirrored", "α of the wrong sign")


def with_mistake(name, seed, folder):
    """Writes the experiment into `folder`, and returns the config that has the mistake of this `name`."""
    rng, experiment = np.random.default_rng([seed, 81]), draw(seed)[1]
    if "second channel" in name:
        arms = GEOMETRIES[rng.choice(["monitor", "balanced", "deos"])]
        experiment = replace(experiment, setup=replace(experiment.setup, arms=arms))
    if name in (DISPLACED, STEPPED):
        experiment = replace(experiment, wandering=replace(experiment.wandering, interleaved=True))
    # Too few references, or a grating that is not declared, would earn a caution whatever the mistake.
    write_experiment(replace(experiment, shots=max(experiment.shots, 60)), folder)
    copy = mistakes.Copy.of(folder)
    copy.config["calibration"]["stretcher"] = "glass" if copy.alpha > 0 else "grating"
    MISTAKES[name](copy, rng)
    return copy.write(folder / "mistaken")


def outcome(name, config):
    """One of `OUTCOMES`, and what was said or how much was covered. No later stage can lower a level."""
    try:
        if wrong := wrongs_of(check(Workspace(config))):
            return OUTCOMES[0], wrong[0]
        for stage in PREPARATIONS:
            if (level := level_of(found := findings_of(api.run(config, stage)))) != "ok":
                return OUTCOMES[level == "caution"], " ".join(each for each in found if level_of([each]) == level)
        verdict = api.run(config, "invert")["verdict"]
    except InputError as error:
        return OUTCOMES[0], f"{'' if isinstance(error, ContradictionError) else 'Refused: '}{error}"
    if verdict["level"] != "ok":
        return OUTCOMES[verdict["level"] == "caution"], verdict["reasons"][0]["text"]
    if name in REVERSING and any("direction of time" in text for text in verdict["assumed"]):
        return OUTCOMES[2], ""
    if name == SWAPPED:
        return OUTCOMES[-1], "these are not the experiment's shots"
    result = api.load_result(config.parent / "results")
    truth = truth_on(result.time_ps, config.parent.parent, config.parent / "results")[result.shots["shot"]]
    good = np.ix_(result.shots["status"] == 0, result.trusted)
    covered = share_within((result.shots["modulation"] - truth)[good], result.shots["modulation_std"][good], 0.95)
    return OUTCOMES[3 + int(covered < POOR_COVERAGE)], f"covers {covered:.2f}"


def study(seed):
    logging.getLogger("thzinv").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as folder:
        name = list(MISTAKES)[seed % len(MISTAKES)]
        return seed, name, *outcome(name, with_mistake(name, seed, Path(folder)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=7600, help="first seed; those under 7600 are for development")
    parser.add_argument("--runs", type=int, default=150)
    parser.add_argument("--each", action="store_true", help="also list every run")
    parser.add_argument("--write", action="store_true", help="update docs/accuracy.md")
    arguments, counts = parser.parse_args(), Counter()
    with ProcessPoolExecutor(default_workers()) as pool:
        for seed, name, found, said in pool.map(study, range(arguments.first, arguments.first + arguments.runs)):
            counts.update([(name, found), found])
            if arguments.each:
                print(seed, name, found, said[:150], sep=" | ", flush=True)
    rows = [[name, *(counts[name, found] for found in OUTCOMES)] for name in MISTAKES]
    missed, judged = counts[OUTCOMES[-1]], arguments.runs - counts[OUTCOMES[2]]
    rate = (
        f"Leaving aside the third column, {missed} of {judged} runs ({missed / judged:.1%}) are `ok` and not covered."
    )
    publish("accuracy.md", "mistakes", f"{table(['mistake', *OUTCOMES], rows)}\n\n{rate}", write=arguments.write)


if __name__ == "__main__":
    main()
