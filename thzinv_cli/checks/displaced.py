"""Where no drift is allowed for, light that has changed between the references and the shots passes for a field."""

from dataclasses import replace

from thzinv_cli.checks import pedestal
from thzinv_cli.checks.tally import Tally
from thzinv_cli.findings import Caution

CLAIM = "The shots' spectrum shows no shift or widening against the references'."


def check_displacement(displaced: bool, *, interleaved: bool, allow_drift: bool) -> Tally:
    cause = "a pump or a chopper that deflects the probe" if interleaved else "a drift of the probe"
    finding = Caution(
        f"The shots' spectrum seems to be shifted or widened against the references', as by {cause}. That was taken "
        f"for a slow field. {_mend(interleaved, allow_drift)}"
    )
    return Tally.of([finding] * displaced, CLAIM)


def with_a_step(records: Tally, *, interleaved: bool, allow_drift: bool) -> Tally:
    """The tally of the `records`, once the fit has found a step of the light that they may have passed."""
    if interleaved and pedestal.CLAIM not in records.checked:
        return records
    cause = "another exposure, or a pump or a chopper that changes the light" if interleaved else "a drift of the probe"
    finding = Caution(
        f"The shots seem to hold more or less light than the references at all colours, as from {cause}. That was "
        f"taken for a steady field, which offsets the whole waveform. {_mend(interleaved, allow_drift)}"
    )
    return replace(records, checked=[each for each in records.checked if each != pedestal.CLAIM]) + Tally([finding])


def _mend(interleaved: bool, allow_drift: bool) -> str:
    mends = ["probe.interleaved: false"] * interleaved + ["prior.allow_drift: true"] * (not allow_drift)
    return f"To allow for it, set {' and '.join(mends)}."
