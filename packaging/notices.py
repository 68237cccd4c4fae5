"""Prints THIRD-PARTY-NOTICES: the licence texts of the crates in the caddis command.

After a change to Cargo.lock, run: python3 packaging/notices.py > THIRD-PARTY-NOTICES
"""

import json
import re
import subprocess
import sys
from pathlib import Path

PROJECT = Path(__file__).parent.parent
TARGETS = [
    "aarch64-apple-darwin",
    "aarch64-unknown-linux-gnu",
    "x86_64-apple-darwin",
    "x86_64-pc-windows-msvc",
    "x86_64-unknown-linux-gnu",
]
NOTICE_FILE = re.compile(r"(licen[cs]e|copying|copyright|notice)", re.IGNORECASE)
RULE = "=" * 100

INTRODUCTION = """\
The caddis command contains the work of others, under the licences below.

The Rust standard library is copyright The Rust Project Developers, under the MIT or Apache-2.0
licence. The static Linux builds also contain the GNU C Library, copyright the Free Software
Foundation, Inc. and others, under the GNU Lesser General Public License 2.1 or later, whose text
is last. Its source is at https://www.gnu.org/software/libc/. To link Caddis against another
version of it, build Caddis from its source.
"""


def cargo(*arguments: str) -> str:
    command = ["cargo", *arguments, "--locked", "--quiet"]
    return subprocess.run(
        command, cwd=PROJECT, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def linked_crates() -> set[tuple[str, str]]:
    flags = ["--package=caddis", "--edges=normal,no-proc-macro", "--prefix=none", "--format={p}"]
    lines = cargo("tree", *flags, *(f"--target={target}" for target in TARGETS)).splitlines()
    return {(line.split()[0], line.split()[1].removeprefix("v")) for line in lines if line}


def texts_in(directory: Path, licence: str) -> list[str]:
    """Where a crate may be used under MIT alone, its copy of the long Apache text is left out."""
    files = [
        path for path in directory.rglob("*") if NOTICE_FILE.match(path.name) and path.is_file()
    ]
    files = [path for path in files if path.suffix != ".rs"]
    has_choice = re.search(r"\bMIT\b", licence) and " AND " not in licence
    if has_choice and any("MIT" in path.name.upper() for path in files):
        files = [path for path in files if "APACHE" not in path.name.upper()]
    lines = (path.read_text(errors="replace").splitlines() for path in sorted(files))
    return ["\n".join(line.rstrip() for line in each).strip("\n") for each in lines]


def main() -> None:
    linked = linked_crates()
    users: dict[str, tuple[str, list[str]]] = {}
    packages = json.loads(cargo("metadata", "--format-version=1"))["packages"]
    for package in sorted(packages, key=lambda each: (each["name"], each["version"])):
        name, version, licence = package["name"], package["version"], package["license"]
        if package["source"] is None or (name, version) not in linked:
            continue
        authors = ", ".join(package["authors"]) or "its authors"
        otherwise = f"By {authors}. The crate has no licence file, and names {licence}."
        for text in texts_in(Path(package["manifest_path"]).parent, licence) or [otherwise]:
            _, names = users.setdefault(" ".join(text.split()), (text, []))
            names.append(f"{name} {version} ({licence})")

    lesser_gpl = Path("/usr/share/common-licenses/LGPL-2.1").read_text().replace("\f", "").rstrip()
    sections = [*users.values(), (lesser_gpl, ["The GNU C Library"])]
    parts = [
        "\n".join([RULE, *dict.fromkeys(names), RULE, "", text, ""]) for text, names in sections
    ]
    sys.stdout.buffer.write("\n".join([INTRODUCTION, *parts]).encode())


if __name__ == "__main__":
    main()
