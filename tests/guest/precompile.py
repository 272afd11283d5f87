"""Fills a guest's cache with this machine's compile. Usage: precompile.py RELEASE FOLDER"""

import dataclasses
import json
import sys
from pathlib import Path

from fancastd.kernel import compiler
from fanlab.bench import tools

if __name__ == "__main__":
    for main in (None, Path(tools.__file__).with_name("bare.c")):
        digest = compiler.digest(compiler.read_source(main), release=sys.argv[1])
        image = dataclasses.replace(compiler.compile_image(main), digest=digest)
        Path(sys.argv[2], f"{digest}.json").write_text(json.dumps(image.to_dict()))
