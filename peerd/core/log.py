"""The package's logger. It hands records to the standard library and configures nothing."""

import logging

import structlog

logging.getLogger("peerd").addHandler(logging.NullHandler())

Logger = structlog.stdlib.BoundLogger


def get_logger(**context: object) -> Logger:
    processors = [structlog.stdlib.filter_by_level, structlog.stdlib.render_to_log_kwargs]
    return Logger(logging.getLogger("peerd"), processors, context)
