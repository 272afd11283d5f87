"""Runs the three commands as a user does."""

import json
import subprocess
import sys
from pathlib import Path

BIN = Path(sys.executable).parent


def command(*arguments):
    return [str(BIN / arguments[0]), *map(str, arguments[1:])]


def run(*arguments, prefix=(), status=0, **options):
    done = subprocess.run(
        [*prefix, *command(*arguments)], capture_output=True, text=True, timeout=120, **options
    )
    assert done.returncode == status, done.stderr
    return done


def report(*arguments, **options):
    return json.loads(run(*arguments, "--json", **options).stdout)


def error(*arguments, status=2, **options):
    """A refusal is one or two lines, and never a traceback."""
    done = run(*arguments, status=status, **options)
    assert 1 <= len(done.stderr.splitlines()) <= 2, done.stderr
    return done.stderr


def without(capability):
    """A prefix that runs a command as root less one capability."""
    return ("setpriv", f"--bounding-set=-{capability}", f"--inh-caps=-{capability}")
