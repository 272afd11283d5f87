"""Prints the Debian package's copyright file, from the Python packages that it really bundles.

Usage: python3 deploy/debian/copyright.py SITE_PACKAGES

It fails if a package names no licence or comes without its text, so that none is left out.
"""

import json
import re
import sys
import textwrap
from collections.abc import Iterator
from importlib import metadata

HEADING = """\
fancast is under the MIT licence, and its BPF programs are under MIT OR GPL-2.0-only.

This package also bundles the Python packages below, from https://pypi.org, each under its own
licence. Debian systems have the full text of these licences:

    Apache-2.0    /usr/share/common-licenses/Apache-2.0
    GPL-2.0       /usr/share/common-licenses/GPL-2
    LGPL-2.1      /usr/share/common-licenses/LGPL-2.1
"""

# Debian's policy has a copyright file refer to these texts, and not repeat them.
COMMON_TEXTS = {
    "Apache-2.0": r"Apache License\s+Version 2\.0, January 2004",
    "GPL-2": r"GNU GENERAL PUBLIC LICENSE\s+Version 2, June 1991",
}
LICENCE_FILE = re.compile(r"(LICEN[CS]E|COPYING|NOTICE)(?!.*\.pyc?$)", re.IGNORECASE)
HOLDER = re.compile(r"^\s*(Copyright .*\d{4}(?!.*Free Software Foundation).*)$", re.MULTILINE)


def licence_name(package: metadata.Distribution) -> str:
    fields = package.metadata
    classifiers = [
        classifier.rpartition(" :: ")[2]
        for classifier in fields.get_all("Classifier", [])
        if classifier.startswith("License :: ")
    ]
    stated = fields.get("License-Expression") or fields.get("License", "").partition("\n")[0]
    return stated or ", ".join(classifiers)


def licence_texts(package: metadata.Distribution) -> Iterator[str]:
    for file in package.files or ():
        if LICENCE_FILE.match(file.name):
            text = file.read_text()
            for name, title in COMMON_TEXTS.items():
                if re.search(title, text):
                    pointer = f"The text is in /usr/share/common-licenses/{name}."
                    text = "\n".join([*HOLDER.findall(text), pointer])
            yield f"{file}:\n\n{textwrap.indent(text.strip(), '    ')}\n"


def compiled_in(package: metadata.Distribution) -> Iterator[str]:
    """A compiled module's own libraries, from the bill of materials that its wheel carries."""
    for file in package.files or ():
        if file.parent.name == "sboms" and file.suffix == ".json":
            yield "It is built from these libraries. https://spdx.org/licenses has each licence.\n"
            for part in json.loads(file.read_text()).get("components", ()):
                names = [
                    each.get("expression") or each["license"].get("id") or each["license"]["name"]
                    for each in part.get("licenses", ())
                ]
                if not names:
                    sys.exit(f"copyright: {file} names no licence for {part['name']}")
                yield f"    {part['name']} {part['version']}: {', '.join(names)}"
                if "author" in part:
                    yield f"        by {part['author']}"


def section(package: metadata.Distribution) -> str:
    name, texts = licence_name(package), list(licence_texts(package))
    if not name or not texts:
        sys.exit(f"copyright: {package.name} names no licence, or comes without its text")
    lines = ["-" * 79, f"{package.name} {package.version}", f"Licence: {name}"]
    if authors := package.metadata.get("Author") or package.metadata.get("Author-email"):
        lines.append(f"Authors: {authors}")
    return "\n".join([*lines, "", *texts, *compiled_in(package)])


def main(folder: str) -> None:
    packages = sorted(
        metadata.distributions(path=[folder]),
        key=lambda package: (package.name != "fancast", package.name.lower()),
    )
    print(HEADING, *map(section, packages), sep="\n")


if __name__ == "__main__":
    main(sys.argv[1])
