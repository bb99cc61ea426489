"""Which records hold the THz pulse? All arguments are ratios in units of their noise, in the order recorded."""

import numpy as np
from scipy.special import logsumexp

from thzinv_cli.inference.consistency.robust import changes, likeliest_states, noise_edge, scatter, whitener
from thzinv_cli.inference.decompose import svd

# Records jitter like a pulse if their variance along it is so many times the others', and if that is this share of
# the most that sets them apart in any direction.
PULSE_JITTER, PULSE_SHARE = 2.5, 0.5
# Records with and without the pulse can be told apart one by one from so many standard deviations.
TOLD_APART = 2.5
# The products of so many modes are fitted, if there are so many records for each.
BENDING_MODES, RECORDS_PER_MODE = 3, 20
# Neighbouring changes share a record, which makes a sum over their sizes vary by this much more.
SHARED_RECORDS = 1.5


def are_swapped(shots: np.ndarray, references: np.ndarray) -> bool:
    """Whether the references jitter like the pulse, by more than any change of the probe would explain."""
    shapes = _pulse_shapes(shots, references)
    shots, references = _straightened(shots), _straightened(references)
    along, anywhere = _further_jitter(references, shots, shapes)
    chance = 8 * np.sqrt(2 / min(len(shots), len(references)))
    # n shots leave a weak mode of the probe unlearned, and jitter along it themselves. A strong one they learn
    # imperfectly, which leaves about B/n of variance in other records.
    usual = max(1, *(_further_jitter(shots, each, shapes)[0] for each in (references, shots)))
    return along > max(PULSE_JITTER * (usual + shots.shape[1] / len(shots)) + chance, PULSE_SHARE * anywhere)


def further_pulse_jitter(records: np.ndarray, others: np.ndarray) -> float:
    """By how many standard errors `records` jitter more like the pulse than `others` do.

    Both are weighed alike, so a small excess shows. It is Savage's test on ranks, which no heavy tail can mislead.
    """
    own, other = changes(records), changes(others)
    both, mine = np.vstack([own, other]), np.arange(len(own) + len(other)) < len(own)
    whiten = whitener(both)
    white = both @ whiten
    size = np.sum((white @ np.linalg.qr((_pulse_shapes(records, others) @ whiten).T)[0]) ** 2, axis=1)
    # A probe that is noisier altogether, in its strongest modes or in all bins, is no pulse.
    modes = both @ svd(both)[2][:BENDING_MODES].T
    in_modes = np.median(scatter(modes[mine]) / scatter(modes[~mine]))
    size[mine] /= max(1, in_modes, scatter(white[mine].ravel()) / scatter(white[~mine].ravel())) ** 2
    scores = np.cumsum(1 / np.arange(len(both), 0, -1))[np.argsort(np.argsort(size))]
    return float((scores[mine].mean() - 1) / np.sqrt(SHARED_RECORDS * (1 / len(own) - 1 / len(both))))


def _pulse_shapes(records: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(2, B): the two sets differ by the pulse, and the one that has it jitters in that shape and in its slope."""
    difference = np.median(others, axis=0) - np.median(records, axis=0)
    return np.array([difference, np.gradient(np.convolve(difference, [0.25, 0.5, 0.25], "same"))])


def _straightened(records: np.ndarray) -> np.ndarray:
    """Less what goes with the products of their strongest modes.

    A spectrum that moves far also bends. So a probe that has wandered jitters in shapes that it has nowhere else.
    """
    count = min(BENDING_MODES, len(records) // RECORDS_PER_MODE)
    amounts = (records - records.mean(axis=0)) @ svd(changes(records))[2][:count].T
    left, right = np.triu_indices(amounts.shape[1])
    products = amounts[:, left] * amounts[:, right]
    return records - products @ np.linalg.lstsq(changes(products), changes(records))[0]


def _further_jitter(records: np.ndarray, others: np.ndarray, shapes: np.ndarray) -> tuple[float, float]:
    """The variance of `records` in units of the `others`': the largest along `shapes`, and beyond noise anywhere."""
    whiten = whitener(changes(others))
    white, directions = changes(records) @ whiten, np.linalg.qr((shapes @ whiten).T)[0]
    size = np.linalg.norm(white, axis=1)
    white = white[size < 3 * np.median(size)]
    along = np.linalg.norm(white @ directions, 2) ** 2 / len(white)
    return float(along), float(np.linalg.norm(white, 2) ** 2 / len(white) - noise_edge(*white.shape) ** 2)


def find_slips(records: np.ndarray, roles: np.ndarray) -> np.ndarray | None:
    """By how many frames (n,) each of the `records` (n, B) of one stack is ahead of its place in the pattern.

    `roles` (n, H) says what each would be under each shift: 1 for a shot, 0 for a reference and NaN for neither.
    None means that the pulse is too weak to tell.
    """
    shots, references = (records[roles[:, 0] == role] for role in (1, 0))
    whiten = whitener(np.vstack([changes(shots), changes(references)]))
    turns = np.diff(records, axis=0)[np.diff(roles[:, 0]) != 0] @ whiten
    pulse = whiten @ svd(turns)[2][0]
    score, sigma = records @ pulse, float(scatter(np.r_[changes(shots @ pulse), changes(references @ pulse)]))
    middle = np.mean(np.quantile(score, [0.02, 0.98]))
    if not (score > middle).any():
        return None
    low, high = np.median(score[score <= middle]), np.median(score[score > middle])
    if np.quantile(np.abs(turns @ np.linalg.solve(whiten, pulse)), 0.75) < TOLD_APART * np.sqrt(2) * sigma:
        return None
    sigma = max(sigma, (high - low) / 8)
    as_low, as_high = (score - low) / sigma, (score - high) / sigma
    fits = [likeliest_states(_misfit(roles, on, off)) for on, off in ((as_low, as_high), (as_high, as_low))]
    shifts = min(fits, key=lambda fit: fit[1])[0]
    # A pulse that changes its sign would fit too, but it leaves the references as they were.
    blocked = [score[(roles[:, 0] == 0) & chosen] for chosen in (shifts == 0, shifts != 0)]
    if all(len(each) for each in blocked) and np.abs(blocked[1] - np.median(blocked[0])).max() < (high - low) / 2:
        return np.zeros_like(shifts)
    return shifts


def _misfit(roles: np.ndarray, on: np.ndarray, off: np.ndarray) -> np.ndarray:
    """(n, H), from the records' misfits (n,) with the pulse `on` and `off`.

    A frame without a role has the pulse at even odds. Were it given the better fit, noise would favour any shift that
    leads to such frames.
    """
    either = np.sqrt(np.abs(2 * logsumexp([-(on**2) / 2, -(off**2) / 2], axis=0, b=0.5)))
    return np.select([roles == 1, roles == 0], [on[:, None], off[:, None]], either[:, None])
