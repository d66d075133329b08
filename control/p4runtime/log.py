"""The controller's log. Changes of state are INFO, and every write is DEBUG."""

import logging
from datetime import datetime

LOG = logging.getLogger("flowloom.control.p4runtime.controller")
LOG.addHandler(logging.NullHandler())


def log(level: int, switch: str | None, message: str) -> None:
    """Its record has the `switch`, which is None for news of the controller itself."""
    LOG.log(level, "%s", message, extra={"switch": switch})


class LineFormat(logging.Formatter):
    """A time as RFC 3339 has it, a level, any switch, and the message, on one line."""

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created).astimezone()
        place = f"{switch}: " if (switch := getattr(record, "switch", None)) else ""
        message = " ".join(record.getMessage().splitlines())
        return f"{moment.isoformat(timespec='milliseconds')} {record.levelname} {place}{message}"
