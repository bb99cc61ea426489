"""Where no drift is allowed for, a spectrum that has moved between the references and the shots passes for a field."""

from thzinv_cli.checks.tally import Tally
from thzinv_cli.findings import Caution

CLAIM = "The shots' spectrum shows no shift or widening against the references'."


def check_displacement(displaced: bool, *, interleaved: bool, allow_drift: bool) -> Tally:
    mends = ["probe.interleaved: false"] * interleaved + ["prior.allow_drift: true"] * (not allow_drift)
    cause = "a pump or a chopper that deflects the probe" if interleaved else "a drift of the probe"
    finding = Caution(
        f"The shots' spectrum seems to be shifted or widened against the references', as by {cause}. That was taken "
        f"for a slow field. To allow for it, set {' and '.join(mends)}."
    )
    return Tally.of([finding] * displaced, CLAIM)
