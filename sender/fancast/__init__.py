"""Send once, and Linux routers make the copies."""

from fancast.endpoint import Endpoint
from fancast.errors import FancastError, InputError
from fancast.member import Receiver
from fancast.receivers import read_receivers
from fancast.scheme import Branch, Tree
from fancast.sender import Sender, Statistics
from fancast.version import __version__

__all__ = [
    "Branch",
    "Endpoint",
    "FancastError",
    "InputError",
    "Receiver",
    "Sender",
    "Statistics",
    "Tree",
    "__version__",
    "read_receivers",
]
