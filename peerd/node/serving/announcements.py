"""What the sites tell each other of their requests."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from peerd.network.wire import Count
from peerd.node.serving.messages import Name, State, Words
from peerd.study.release.nearness import Suspect
from peerd.study.release.rules import Objection, Rules


class Greeting(msgspec.Struct, frozen=True, array_like=True):
    """At the start of an epoch."""

    rules: Rules
    key: bytes  # for the masks
    wants_masks: bool
    slots: Annotated[int, Meta(ge=1)]  # the requests that it runs at once


class Verdict(msgspec.Struct, frozen=True, array_like=True):
    """On an answer that a site has."""

    digest: bytes
    share: bytes
    objects: bool  # on other grounds than nearness
    approved: list[Objection]
    suspects: list[Suspect]
    holds_left: int | None  # None if a person has let it run


class Item(msgspec.Struct, frozen=True, array_like=True):
    request: Name
    ticket: Count = 0
    state: State | Literal["absent", "ready"] = "absent"  # it is ready between running and held
    plan: Name = ""
    order: Count = 0
    analyst: Count = 0
    run: Name = ""
    message: Words = ""
    exit_code: Annotated[int, Meta(ge=0, le=5)] = 0
    verdict: Verdict | None = None


class Announcement(msgspec.Struct, frozen=True, array_like=True):
    items: list[Item]
    is_stalled: bool
