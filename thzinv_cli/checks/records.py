"""Every test of the records that needs no fit. Each reads a bounded sample, however long the run."""

from collections.abc import Sequence

from thzinv_cli.checks.channels import check_channels
from thzinv_cli.checks.copies import check_copies
from thzinv_cli.checks.exposure import check_exposure
from thzinv_cli.checks.glance import Glance
from thzinv_cli.checks.pedestal import check_pedestal
from thzinv_cli.checks.roles import check_roles
from thzinv_cli.checks.steadiness import check_steadiness
from thzinv_cli.checks.tally import Tally
from thzinv_cli.optics.references import References
from thzinv_cli.optics.tracks import Fluctuations
from thzinv_cli.progress import working_on
from thzinv_cli.sources.experiment import Experiment

# So many references, and so many shots, are enough for these tests.
CHECKED = 200


def check_records(
    experiment: Experiment, references: Sequence[References], fluctuations: Fluctuations, *, interleaved: bool
) -> Tally:
    working_on("checking the records")
    exposure, glance = check_exposure(experiment, references), Glance.of(fluctuations)
    roles = check_roles(experiment, glance)
    # Records that have changed places would pass for a jump too.
    steadiness = Tally() if roles.wrongs else check_steadiness(experiment, glance, interleaved=interleaved)
    tally = exposure + roles + check_channels(experiment, glance) + steadiness
    if interleaved and not tally.findings:
        tally += check_pedestal(experiment, glance)
    return tally + check_copies(experiment)
