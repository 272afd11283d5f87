"""Starts a lab's agents as forks of one process, which has imported their code once for all."""

import atexit
import functools
import gc
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

from fancast.errors import FancastError
from fanlab import netns


def spawn(namespace: str, arguments: list[str], log: Path) -> int:
    """Runs `fancastd` with these arguments, and returns its process ID. It outlives the caller."""
    nursery = _nursery()
    assert nursery.stdin
    assert nursery.stdout
    try:
        print(json.dumps([namespace, arguments, str(log)]), file=nursery.stdin, flush=True)
        if not (pid := nursery.stdout.readline()):
            raise FancastError("the process that starts the agents has ended")
    except BaseException:
        # After an interrupt, it could otherwise start the agent behind the lab's clean-up.
        nursery.kill()
        nursery.wait()
        _nursery.cache_clear()
        raise
    return int(pid)


@functools.cache
def _nursery() -> subprocess.Popen[str]:
    nursery = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        cwd="/",
        start_new_session=True,
    )
    atexit.register(nursery.communicate)
    return nursery


def _serve() -> None:
    import fancastd.daemon  # noqa: F401
    from fancastd.cli import main

    gc.freeze()  # or a collection would copy the pages that the agents share
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    for line in sys.stdin:
        namespace, arguments, log = json.loads(line)
        with netns.entered(namespace):  # so the lab's end finds it, however soon that comes
            if pid := os.fork():
                print(pid, flush=True)
                continue
            os.setsid()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            with Path(os.devnull).open() as nothing, Path(log).open("a") as output:
                for source, target in ((nothing, 0), (output, 1), (output, 2)):
                    os.dup2(source.fileno(), target)
            sys.exit(main(arguments))


if __name__ == "__main__":
    _serve()
