"""Long computations say here what they are at. The command line shows it; a script may add a handler of its own."""

import logging

log = logging.getLogger("thzinv.progress")
log.propagate = False


def working_on(text: str) -> None:
    log.info("%s", text)
