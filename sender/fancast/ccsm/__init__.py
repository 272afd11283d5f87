"""CCSM on a host: groups, tokens and memberships. docs/ccsm.md describes it."""

from fancast.ccsm.api import RefusedError, UnreachableError
from fancast.ccsm.client import Client, Grant
from fancast.ccsm.membership import Membership

__all__ = ["Client", "Grant", "Membership", "RefusedError", "UnreachableError"]
