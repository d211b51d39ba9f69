"""Progress of long stages, as log records that the command line turns into bars."""

import logging

logger = logging.getLogger("oedfenics.progress")


def report_progress(task: str, done: float, total: float) -> None:
    """Log that `done` of `total` units of `task` are finished.

    The record carries `(task, done, total)` as its attribute `progress`.
    """
    logger.info("%s: %g of %g", task, done, total, extra={"progress": (task, done, total)})
