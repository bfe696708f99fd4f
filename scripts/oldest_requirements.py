"""Print the package's requirements and pytest, each pinned to its lower bound in setup.cfg."""

import configparser
import re
import sys
from pathlib import Path


def pins(requirements: str) -> list[str]:
    """``name==version`` for each line ``name>=version``."""
    found = []
    for line in requirements.strip().splitlines():
        if not (match := re.fullmatch(r"([\w-]+)\s*>=\s*([\d.]+)", line.strip())):
            sys.exit(f"setup.cfg requires {line.strip()!r}, which is not of the form name>=version")
        found.append("==".join(match.groups()))
    return found


if __name__ == "__main__":
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parents[1] / "setup.cfg", encoding="utf-8")
    testing = setup["options.extras_require"]["test"].splitlines()
    bounded = [line for line in testing if ">=" in line]
    print(*pins("\n".join([setup["options"]["install_requires"], *bounded])), sep="\n")
