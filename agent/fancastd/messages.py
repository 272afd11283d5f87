"""What can become of a control message. docs/monitoring.md explains each name."""

import enum
from collections import Counter
from typing import Any

KINDS = (
    "igmp",
    "mld",
    "hello",
    "probe",
    "probe_answer",
    "request",
    "reply",
    "operation",
    "echo",
    "echo_answer",
    "join",
    "leave",
    "question",
    "answer",
    "coded",
    "rebuilt",
    "member_join",
    "member_leave",
    "member_reply",
    "entry",
    "unknown",
)


class Outcome(enum.StrEnum):
    ACCEPTED = enum.auto()
    IGNORED = enum.auto()
    SENT = enum.auto()
    SEND_FAILED = enum.auto()
    CHALLENGED = enum.auto()
    TO_MMC = enum.auto()

    # The reasons of a MalformedError.
    TRUNCATED = enum.auto()
    BAD_LENGTH = enum.auto()
    BAD_HEADER = enum.auto()
    BAD_CHECKSUM = enum.auto()
    BAD_ADDRESS = enum.auto()

    OFF_LINK = enum.auto()
    BAD_SIGNATURE = enum.auto()
    STALE = enum.auto()
    REPLAYED = enum.auto()

    GROUP_DENIED = enum.auto()
    SOURCE_REQUIRED = enum.auto()
    ROUTER_DENIED = enum.auto()
    NOT_SOURCES_ROUTER = enum.auto()
    SENDER_DENIED = enum.auto()
    RECEIVER_DENIED = enum.auto()
    WRONG_MARK = enum.auto()
    UNKNOWN_SESSION = enum.auto()
    IDENTIFIER_IN_USE = enum.auto()
    NOT_REGISTERED = enum.auto()
    NO_MMC = enum.auto()
    GROUP_LIMIT = enum.auto()
    SOURCE_LIMIT = enum.auto()
    TABLE_FULL = enum.auto()


class RefusedError(Exception):
    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome)
        self.reason = outcome


class Tally(Counter[tuple[str, str]]):
    """Messages by kind and outcome."""

    def count(self, kind: str, outcome: str) -> None:
        self[kind, outcome] += 1

    def rows(self) -> list[dict[str, Any]]:
        return [{"kind": k, "outcome": str(o), "count": n} for (k, o), n in sorted(self.items())]

    def add_rows(self, rows: list[dict[str, Any]]) -> None:
        self.update({(row["kind"], row["outcome"]): row["count"] for row in rows})
