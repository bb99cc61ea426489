"""Random simulated experiments for the calibration study. None uses a waveform of the shared benchmark."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from thzinv_cli.simulate import waveforms
from thzinv_cli.simulate.bench import Arm, Setup
from thzinv_cli.simulate.experiment import Experiment, Grouping
from thzinv_cli.simulate.flaws import ArmFlaws, ProbeFlaws
from thzinv_cli.simulate.samples import filtered
from thzinv_cli.simulate.wander import Wandering

FAMILIES = ("emitter", "humid", "ringing", "emitter", "multi-cycle", "humid", "echoes", "bipolar", "unipolar")
GEOMETRIES = {
    "single": (Arm(),),
    "monitor": (Arm(), Arm(gain=0, throughput=0.6, offset_nm=1)),
    "balanced": (Arm(), Arm(gain=-1, throughput=0.8)),
    "deos": (Arm(phase_deg=45), Arm(phase_deg=-45, offset_nm=-0.7)),
}


def emitter(rng, *, lines=0, echoes=0):
    """A rectified pulse seen through diffraction, dispersion, absorption lines and etalon echoes."""
    time = np.arange(-4096, 4096) * 0.01
    f = np.fft.rfftfreq(len(time), 0.01)
    band, cut = rng.uniform(0.7, 2.2), rng.uniform(0.04, 0.4)
    high_pass = (1j * f / (cut + 1j * f)) ** rng.integers(1, 3)
    spectrum = high_pass * np.exp(-((f / band) ** rng.uniform(1.3, 2)) + 1j * rng.uniform(-0.5, 0.5) * (f / band) ** 2)
    spectrum *= np.exp(1j * rng.uniform(0, 2 * np.pi))
    for centre in rng.uniform(0.5, 2.8, lines):
        spectrum *= np.exp(-rng.uniform(0.003, 0.03) / (rng.uniform(0.01, 0.06) + 1j * (f - centre)))
    for delay in rng.uniform(1, 5, echoes):
        spectrum *= 1 + rng.uniform(-0.35, 0.35) * np.exp(-2j * np.pi * f * delay)
    return waveforms.from_samples(time, np.fft.fftshift(np.fft.irfft(spectrum)))


def with_flaws(setup, seed):
    """Each kind of flaw is there in about half of the benches, at a random size."""
    rng = np.random.default_rng([seed, 78])

    def sometimes(low, high):
        return float(rng.uniform(low, high) * (rng.random() < 0.5))

    stray, arms = float(rng.uniform(-15, 15) * (rng.random() < 0.75)), []
    for index, arm in enumerate(setup.arms):
        flaws = ArmFlaws(
            stray_phase_deg=stray + bool(index) * sometimes(-8, 8),
            phase_slope_deg=sometimes(-3, 3),
            gain_error=bool(index) * sometimes(-0.15, 0.15),
            gain_slope=sometimes(-0.08, 0.08),
            fringes=sometimes(0.02, 0.15),
            fringe_period_nm=float(np.exp(rng.uniform(np.log(2), np.log(12)))),
            pixel_gain=sometimes(0.003, 0.015),
            axis_error_nm=bool(index) * sometimes(-0.6, 0.6),
        )
        arms.append(replace(arm, flaws=flaws))
    flaws = ProbeFlaws(
        ripple_rad=sometimes(0.02, 0.15),
        ripple_period=float(np.exp(rng.uniform(np.log(15), np.log(50)))),
        self_phase_rad=sometimes(0.5, 2.5) * (setup.lobes == 0),
        wings=sometimes(0.01, 0.05),
        pointing_px=sometimes(0.05, 0.4),
        seed=seed,
    )
    return replace(setup, arms=tuple(arms), flaws=flaws)


def wandering(rng, *, interleaved):
    """Up to 1.5 times the jitter, and in half of the probes also in shapes that do not jitter."""
    return Wandering(
        size=rng.uniform(0.3, 1.5),
        memory=float(np.exp(rng.uniform(np.log(10), np.log(1000)))),
        new_shapes=rng.uniform(0.001, 0.005) * (rng.random() < 0.5),
        pause=int(rng.uniform(0, 300)),
        interleaved=interleaved,
    )


def grouping(rng, waveform):
    """Pump on and off in turn, or the eight steps of a scan. A sample absorbs, delays, and emits a little."""
    loss, late, emission = rng.uniform(0, [0.06, 0.03, 0.04]) * (rng.random(3) < 0.7)
    emitted, when = (
        waveforms.multi_cycle(rng.uniform(0.4, 1.5), rng.uniform(1, 3), rng.uniform(0, 6)),
        rng.uniform(0, 1),
    )

    def change(share):
        return lambda t: (
            (1 - share * loss) * waveform(t - share * late) - waveform(t) + share * emission * emitted(t - when)
        )

    scan = rng.random() < 0.5
    return Grouping([change(share) for share in ((0, 0, 1, 0.7, 0.5, 0.35, 0.25, 0.2) if scan else (0, 1))], scan)


def scaled(waveform, *scales):
    """Groups that take turns, and have the pulse at these `scales`."""
    return Grouping([lambda t, scale=scale: (scale - 1) * waveform(t) for scale in scales])


def strongly_pumped(waveform):
    """Two blocks of shots. The second has crossed a Drude film, which takes two thirds of the slowest field."""
    pumped = filtered(waveform, lambda f: 1 / (1 + 2 / (1 + 1j * f / 0.7)))
    return Grouping([lambda t: 0 * t, lambda t: pumped(t) - waveform(t)], in_blocks=True)


def with_history(experiment):
    """Two probes in three wander, and a third of those have interleaved references. Half of the runs have groups."""
    rng = np.random.default_rng([experiment.seed, 79])
    probe = rng.choice(["steady", "wandering", "wandering, interleaved"], p=[3 / 9, 4 / 9, 2 / 9])
    slow = Wandering() if probe == "steady" else wandering(rng, interleaved="interleaved" in probe)
    groups = grouping(rng, experiment.waveform) if rng.random() < 0.5 else None
    return str(probe), replace(experiment, wandering=slow, grouping=groups)


def without_thz(experiment):
    """The references come first. The probe wanders, and in half of the runs its energy also steps."""
    rng = np.random.default_rng([experiment.seed, 80])
    step = rng.uniform(-0.05, 0.05) * (rng.random() < 0.5)
    return {
        "k": 0.0,
        "scan_k": 0.15,
        "grouping": None,
        "wandering": wandering(rng, interleaved=False),
        "drift": step,
    }, ()


def draw(seed):
    """The labels and the experiment of case number `seed`."""
    rng = np.random.default_rng([seed, 77])
    family = FAMILIES[seed % len(FAMILIES)]
    shape = {
        "emitter": lambda: emitter(rng),
        "humid": lambda: emitter(rng, lines=8),
        "echoes": lambda: emitter(rng, lines=2, echoes=2),
        "ringing": lambda: waveforms.ringing(rng.uniform(0.15, 0.4), rng.uniform(0.7, 2.2), rng.uniform(0.7, 3)),
        "multi-cycle": lambda: waveforms.multi_cycle(rng.uniform(0.5, 2.2), rng.uniform(2, 6), rng.uniform(0, 6)),
        "bipolar": lambda: waveforms.bipolar(rng.uniform(0.15, 0.6)),
        "unipolar": lambda: waveforms.unipolar(rng.uniform(0.15, 0.8)),
    }[family]()
    geometry = rng.choice(list(GEOMETRIES), p=[0.7, 0.1, 0.1, 0.1])
    bandwidth = rng.uniform(26, 44)
    setup = Setup(
        alpha=rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(8), np.log(45))),
        bandwidth_nm=bandwidth,
        span_nm=bandwidth * rng.uniform(2.2, 3.4),
        lobes=rng.choice([0, 0, 0.2, 0.5]),
        pixels=int(rng.choice([512, 1024, 1600])),
        photoelectrons=np.exp(rng.uniform(np.log(500), np.log(25_000))),
        fluctuation=rng.uniform(0.6, 1.5),
        arms=GEOMETRIES[geometry],
    )
    arrival = rng.uniform(-8, 4) / abs(setup.alpha)
    experiment = Experiment(
        with_flaws(setup, seed),
        lambda t: shape(t - arrival),
        k=rng.choice([0.04, 0.1, 0.15, 0.15, 0.3]),
        shots=int(rng.choice([40, 120, 240])),
        references=int(rng.choice([150, 400])),
        jitter_ps=rng.uniform(0.005, 0.04),
        seed=seed,
    )
    probe, experiment = with_history(experiment)
    return {"waveform": family, "geometry": str(geometry), "probe": probe}, experiment


def window_of(experiment, length_ps, **changes):
    """The set-up with the chirp that makes the bright part of the probe `length_ps` long."""
    alpha = np.sign(experiment.setup.alpha) * 2.82 * experiment.setup.bandwidth_nm / length_ps
    return replace(experiment.setup, alpha=alpha, **changes)


def stepped(experiment, drift):
    return {"drift": drift, "wandering": replace(experiment.wandering, interleaved=False)}


def unipolar_on_a_wandering_probe(experiment):
    """One channel, whose references come first."""
    rng = np.random.default_rng([experiment.seed, 81])
    shape, arrival = waveforms.unipolar(rng.uniform(0.15, 0.8)), rng.uniform(-8, 4) / abs(experiment.setup.alpha)
    return {
        "setup": replace(experiment.setup, arms=experiment.setup.arms[:1]),
        "waveform": lambda t: shape(t - arrival),
        "grouping": None,
        "wandering": wandering(rng, interleaved=False),
    }


def wandering_lobes(experiment):
    """The references come first."""
    rng = np.random.default_rng([experiment.seed, 82])
    setup = replace(experiment.setup, lobes=0.5, flaws=replace(experiment.setup.flaws, self_phase_rad=0.0))
    return {"setup": setup, "wandering": replace(wandering(rng, interleaved=False), size=1.5)}


def pointing(experiment):
    """It is most of the spectrum's movement, as on a spectrometer without a fibre."""
    return {"setup": replace(experiment.setup, flaws=replace(experiment.setup.flaws, pointing_px=2.0))}


def sliding_fringes(experiment):
    arms = tuple(replace(arm, flaws=replace(arm.flaws, fringes=0.05)) for arm in experiment.setup.arms)
    return {"setup": replace(experiment.setup, arms=arms), "fringe_drift_rad": 0.2}


def drifting_arm(experiment):
    arms = GEOMETRIES[("monitor", "balanced", "deos")[experiment.seed % 3]]
    setup = with_flaws(replace(experiment.setup, arms=arms), experiment.seed)
    return {"setup": setup, "arm_drift": 0.03, "arm_drift_nm": 0.1}


def unlike_the_scan(experiment, waveform):
    """The shots have this `waveform`, and the references come first."""
    return {"waveform": waveform, "scan_waveform": experiment.waveform, "grouping": None} | stepped(experiment, 0.0)


def behind_an_aperture(experiment):
    """It diffracts away what is slower than 0.05 THz, which changes the pulse's tails and little else."""
    return unlike_the_scan(experiment, filtered(experiment.waveform, lambda f: 1j * f / (0.05 + 1j * f)))


def with_a_lasting_field(experiment):
    """It sets in with the pulse, as an induced birefringence would."""
    time = np.arange(-3, 3, 0.01)
    arrival = time[np.abs(experiment.waveform(time)).argmax()]
    return unlike_the_scan(experiment, lambda t: experiment.waveform(t) + 0.05 * expit((t - arrival) / 0.15))


def with_one_off_pulses(experiment):
    """Every thirteenth shot also has the pulse of another case, at 0.3 to 1 times the modulation and at any time."""
    rng, reach = np.random.default_rng([experiment.seed, 83]), 1.41 * experiment.setup.bandwidth_nm

    def extra():
        shape, size = draw(int(rng.integers(20_000)))[1].waveform, rng.uniform(0.3, 1)
        late = rng.uniform(-0.5, 0.5) * reach / abs(experiment.setup.alpha)
        return lambda t: size * shape(t - late)

    extras = {shot: extra() for shot in range(5, 240, 13)}
    return {"shots": 240, "k": 0.15, "grouping": None, "scan_waveform": experiment.waveform, "extras": extras}


def without_a_scan(experiment, doubt):
    """α is given with this share of `doubt`, and is off by a draw from it."""
    alpha, error = float(experiment.setup.alpha), float(np.random.default_rng([experiment.seed, 5]).normal(0, doubt))
    return {}, (f"calibration={{alpha: {alpha * (1 + error)}, alpha_std: {doubt * abs(alpha)}}}",)


# What may differ between the references and the shots, though the probe itself is steady.
CHANGES = {
    "the dark level rises by 5 counts": lambda e: {"dark_drift": 5},
    "the spectrum changes smoothly by 1 %": lambda e: {"spectrum_drift": 0.01},
    "fringes of 5 % slide by 0.2 rad": sliding_fringes,
    "one of two channels gains 3 % and moves by 0.1 nm": drifting_arm,
    "the probe jitters 3 times as much": lambda e: {"wandering": Wandering(more_jitter=np.sqrt(8))},
}


def changed(change, **more):
    return lambda e: ({"wandering": Wandering()} | change(e) | more, ())


# Hard conditions: how each changes an experiment, and the config overrides that go with it.
STRESSES = {
    "one shot": lambda e: ({"shots": 1, "grouping": None}, ()),
    "20 references": lambda e: ({"references": 20}, ()),
    "modulation 0.005": lambda e: ({"k": 0.005, "scan_k": 0.15}, ()),
    "modulation 0.4": lambda e: ({"k": 0.4}, ()),
    "2 ps window": lambda e: ({"setup": window_of(e, 2)}, ()),
    "40 ps window": lambda e: ({"setup": window_of(e, 40, arms=e.setup.arms[:1], pixels=1600), "shots": 40}, ()),
    "300 fs jitter": lambda e: ({"jitter_ps": 0.3, "scan_jitter_ps": 0.02}, ()),
    "300 fs and 20 % of jitter in 520 shots": lambda e: (
        {"jitter_ps": 0.3, "scan_jitter_ps": 0.02, "amplitude_jitter": 0.2, "shots": 520},
        (),
    ),
    "the pulse is chopped": lambda e: ({"grouping": scaled(e.waveform, 1, 0)}, ()),
    "one shot in ten has the pulse": lambda e: ({"grouping": scaled(e.waveform, 1, *[0] * 9)}, ()),
    "a pump halves it in the second half of the run": lambda e: ({"grouping": strongly_pumped(e.waveform)}, ()),
    "its sign alternates": lambda e: ({"grouping": scaled(e.waveform, 1, -1)}, ()),
    "it fades to nothing": lambda e: ({"fade": 1.0}, ()),
    "probe energy drifts 3 %": lambda e: (stepped(e, 0.03), ()),
    "probe energy drifts 15 %": lambda e: (stepped(e, -0.15), ()),
    **{name: changed(change) for name, change in CHANGES.items()},
    "an aperture that the scan lacks": lambda e: (behind_an_aperture(e), ()),
    "a lasting field of 5 % that the scan lacks": lambda e: (with_a_lasting_field(e), ()),
    "deep lobes that wander": lambda e: (wandering_lobes(e), ()),
    "2 pixels of pointing": lambda e: (pointing(e), ()),
    "1 nm resolution, declared": lambda e: ({"setup": replace(e.setup, resolution_nm=1)}, ()),
    "1 nm resolution, not declared": lambda e: (
        {"setup": replace(e.setup, resolution_nm=1)},
        ("spectrometer.resolution_nm=0",),
    ),
}
UNIPOLAR = {
    "by default": lambda e: (unipolar_on_a_wandering_probe(e), ()),
    "`prior.tails: false`": lambda e: (unipolar_on_a_wandering_probe(e), ("prior.tails=false",)),
}
ONE_OFF = {
    "beside the run's pulse": lambda e: (with_one_off_pulses(e), ()),
    "in a run that has no other": lambda e: (with_one_off_pulses(e) | {"waveform": np.zeros_like}, ()),
}
UNSCANNED = {
    "α is known to 5 %": lambda e: without_a_scan(e, 0.05),
    "α is exact": lambda e: without_a_scan(e, 0.0),
}
EMPTY = {f"no THz, and {name}": changed(each, k=0.0, scan_k=0.15, grouping=None) for name, each in CHANGES.items()}
CONDITIONS = STRESSES | UNIPOLAR | ONE_OFF | UNSCANNED | EMPTY | {"no THz": without_thz}
