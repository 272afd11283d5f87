"""Files that another process may read at any moment."""

import functools
from pathlib import Path


@functools.lru_cache(maxsize=1024)
def kept_path(folder: Path, name: str) -> Path:
    """pathlib interns each name, and names that come and go make that table grow by megabytes."""
    return folder / name


def write_atomically(path: Path, text: str) -> None:
    partial = kept_path(path.parent, path.name + ".partial")
    partial.write_text(text)
    partial.replace(path)
