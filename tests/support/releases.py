"""A stand-in for a later release of the agent."""

import shutil
from pathlib import Path

import fancastd
from fancastd.kernel import source


def release_with(tmp_path, file, old, new):
    """The environment for an agent whose C differs."""
    package = shutil.copytree(Path(fancastd.__file__).parent, tmp_path / "fancastd")
    changed = shutil.copytree(source.directory(), package / "bpf", dirs_exist_ok=True) / file
    assert old in changed.read_text()
    changed.write_text(changed.read_text().replace(old, new))
    return {"PYTHONPATH": str(tmp_path)}
