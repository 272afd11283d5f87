"""Stand-ins for later releases of the agent. Each takes seconds to compile, so there are two."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import fancastd
from fancastd.kernel import source


def next_release(folder):
    """The environment for an agent with other programs, other counters and other layouts."""
    return _release(
        folder,
        ("names.h", "\tOUTCOME_REPLICATED,", "\tOUTCOME_NEW,\n\tOUTCOME_REPLICATED,"),
        ("names.h", "\tCOPY_SEND_FAILED,", "\tCOPY_NEW,\n\tCOPY_SEND_FAILED,"),
        ("parse.h", "struct packet {", "struct packet {\n\tu64 new[3];"),
        ("source_multicast.c", "struct scr_tuple {", "struct scr_tuple {\n\tu64 new;"),
        ("dfib.h", "struct acr_tuple {", "struct acr_tuple {\n\tu64 new;"),
        ("ccsm.c", "children[CCSM_MAX_CHILDREN];", "children[CCSM_MAX_CHILDREN];\n\tu64 new;"),
    )


def broken_release(folder):
    """The verifier refuses every protocol of it."""
    return _release(folder, ("plan.h", "index % MAX_COPIES", "index"))


def _release(folder, *changes):
    package = shutil.copytree(Path(fancastd.__file__).parent, folder / "fancastd")
    sources = shutil.copytree(source.directory(), package / "bpf", dirs_exist_ok=True)
    for file, old, new in changes:
        text = (sources / file).read_text()
        assert old in text
        (sources / file).write_text(text.replace(old, new))
    environment = {"PYTHONPATH": str(folder)}
    # On a busy machine the compile takes minutes, which no stream or start-up should wait for.
    compile_it = "from fancastd.kernel.compiler import compile_image; compile_image()"
    subprocess.run([sys.executable, "-c", compile_it], env=os.environ | environment, check=True)
    return environment
