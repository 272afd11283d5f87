"""The other programs that a lab runs."""

import os
import shutil

from fancast.errors import FancastError


def program(name: str, package: str) -> str:
    folders = (os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin", "/usr/lib/frr")
    if found := shutil.which(name, path=os.pathsep.join(folders)):
        return found
    raise FancastError(f"the {name} command is missing: apt install {package}")
