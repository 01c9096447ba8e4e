"""The package's logger. It hands records to the standard library and configures nothing."""

import logging
from collections.abc import Mapping, MutableMapping
from typing import Any

import structlog

from peerd.core.text import with_peer_names

logging.getLogger("peerd").addHandler(logging.NullHandler())

Logger = structlog.stdlib.BoundLogger


def get_logger(names: Mapping[int, str] | None = None, **context: object) -> Logger:
    """Its messages give the peers their `names`."""

    def named(_: Any, __: str, event: MutableMapping[str, Any]) -> MutableMapping[str, Any]:
        return {**event, "event": with_peer_names(str(event["event"]), names)} if names else event

    processors: Any = [
        structlog.stdlib.filter_by_level,
        named,
        structlog.stdlib.render_to_log_kwargs,
    ]
    return Logger(logging.getLogger("peerd"), processors, context)


def quiet_logger() -> Logger:
    """For work whose steps are no news."""
    return Logger(
        logging.Logger("peerd.quiet", logging.CRITICAL), [structlog.stdlib.filter_by_level], {}
    )
