"""Logs on standard error: lines for people, or JSON."""

import logging
import sys
from collections.abc import MutableMapping
from typing import Any

from peerd.core.text import printable


def render_line(event: MutableMapping[str, Any]) -> str:
    level = "" if event["level"] == "info" else f"{event['level']}: "
    line = (
        f"{event['timestamp'][11:19]} peer {event.get('peer')}: {level}{printable(event['event'])}"
    )
    return "\n".join([line, *map(printable, event.get("exception", "").splitlines())])


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:  # sys.stderr is looked up each time, because a live display replaces it
            sys.stderr.write(self.format(record) + "\n")
            sys.stderr.flush()
        except (OSError, ValueError):
            pass  # an objective may have closed or replaced it


def configure(as_json: bool, level: str = "info") -> None:
    import structlog

    handler = _Handler()
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=[
                structlog.stdlib.add_log_level,
                structlog.stdlib.ExtraAdder(),
                structlog.processors.TimeStamper(fmt="iso", utc=as_json),
                structlog.processors.format_exc_info,
            ],
            processors=[
                structlog.stdlib.ProcessorFormatter.remove_processors_meta,
                structlog.processors.JSONRenderer()
                if as_json
                else lambda _, __, event: render_line(event),
            ],
        )
    )
    logger = logging.getLogger("peerd")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(level.upper())
