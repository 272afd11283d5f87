"""Send once, and Linux routers make the copies."""

from fancast.aio import AsyncSender
from fancast.batch import Statistics
from fancast.endpoint import Endpoint
from fancast.errors import FancastError, InputError
from fancast.events import Event
from fancast.member import Receiver
from fancast.receivers import read_receivers
from fancast.scheme import Branch, Cost, Tree
from fancast.sender import Sender
from fancast.version import __version__

__all__ = [
    "AsyncSender",
    "Branch",
    "Cost",
    "Endpoint",
    "Event",
    "FancastError",
    "InputError",
    "Receiver",
    "Sender",
    "Statistics",
    "Tree",
    "__version__",
    "read_receivers",
]
