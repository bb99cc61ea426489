"""A first solution of the sample under a broad prior: which shots are usual, and how far each is delayed."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.instrument import Instrument, Shots
from thzinv_cli.inference.model import Model
from thzinv_cli.inference.optimise import solve_block, solve_one
from thzinv_cli.inference.pooled_model import SCALE
from thzinv_cli.inference.priors.alignment import align, placed_at
from thzinv_cli.inference.priors.envelopes import band_centres, band_kernels
from thzinv_cli.inference.priors.field_prior import truncated_basis
from thzinv_cli.inference.priors.typical import Typical, outliers
from thzinv_cli.inference.priors.ways import familiar_ways
from thzinv_cli.inference.pulse import delayed

# If fewer than this share of the shots are alike, there is no usual shot, and all are learned from.
FEWEST_USUAL = 0.7
# If so many shots do not converge even alone, the model does not fit the run, and the rest would only cost time.
MOST_FAILURES = 4
# It takes so many shots beside the usual ones to learn a pulse that only they have.
FEWEST_OTHERS = 4


@dataclass(frozen=True)
class Solved:
    """Any solution of a sample: `modulation` (S, T), `probe` (S, B), and the `residual` (S, B) of the ratios.

    `placing` (S, 2) is each shot's scale and delay against the run's waveform.
    """

    modulation: np.ndarray
    probe: np.ndarray
    residual: np.ndarray
    placing: np.ndarray

    @classmethod
    def at(cls, model: Model, x: np.ndarray, sample: Shots, placing: np.ndarray) -> "Solved":
        state = model.state(x)
        return cls(model.modulation(x), state.probe, (sample.ratio - state.ratio) * (sample.weight > 0), placing)

    @property
    def mean_scale(self) -> float:
        """Over the scales' mean size, so that it is 1 if they have one sign."""
        return float(self.placing[:, SCALE].mean() / np.abs(self.placing[:, SCALE]).mean())


@dataclass(frozen=True)
class Look:
    """The shots of a sample that are `used` (S,) for learning, as they were `solved`."""

    used: np.ndarray
    solved: Solved


def first_look(instrument: Instrument, sample: Shots, top_thz: float, size: float) -> tuple[Look, Look | None]:
    """The usual shots; and those with the others that fit, if there are many. `size` is the rms of the raw signal.

    Shots with an unusual field, probe or misfit are left out of the first, or they would widen everybody's prior.
    """
    model, x = _solve(instrument, sample, top_thz, size)
    modulation, state = model.modulation(x), model.state(x)
    misfit = np.linalg.norm((sample.ratio - state.ratio) * sample.weight, axis=1)
    steps, trusted = align(modulation * instrument.trusted), instrument.trusted
    aligned = delayed(modulation * trusted, -steps)
    used = ~(Typical.of(modulation, trusted).unusual(modulation) & Typical.of(aligned, trusted).unusual(aligned))
    used &= ~outliers(np.column_stack([misfit, state.probe.mean(axis=1), steps]))
    used |= used.mean() < FEWEST_USUAL
    sound = used | ~outliers(misfit[:, None])

    def look(at: np.ndarray) -> Look:
        placing = placed_at(modulation[at] * trusted, steps[at], instrument.step_ps)
        return Look(at, Solved.at(model, x[at], sample[at], placing))

    return look(used), look(sound) if np.sum(sound & ~used) >= FEWEST_OTHERS else None


def _solve(instrument: Instrument, sample: Shots, top_thz: float, size: float) -> tuple[Model, np.ndarray]:
    time, readout = instrument.time_ps, instrument.readout
    broad = size**2 * band_kernels(time, band_centres(top_thz, np.ptp(time))).sum(axis=0)
    basis, _ = truncated_basis(broad, smallest=0.01 * instrument.noise_level**2)
    changes = np.hstack([way.root for way in familiar_ways(readout, readout.modes)])
    model = Model.build(instrument.maps, basis, 3 * changes)
    mean = solve_one(model, sample.ratio.mean(axis=0), sample.weight.mean(axis=0))
    x, converged = solve_block(
        model, sample.ratio, sample.weight, start=mean.x, preconditioner=np.linalg.inv(mean.hessian), iterations=60
    )
    failures = 0
    for row in np.flatnonzero(~converged):
        alone = solve_one(model, sample.ratio[row], sample.weight[row])
        x[row], failures = alone.x, failures + (not alone.converged)
        if failures == MOST_FAILURES:
            break
    return model, x
