"""Print pip constraints that hold each dependency to the lowest version that setup.cfg allows.

The arguments name the extras to include.
"""

import configparser
import re
import sys

_LOWER_BOUND = re.compile(r"(?P<name>[\w.-]+)(\[.*\])?>=(?P<version>[\d.]+)")


def constraint(requirement: str) -> str:
    bound = _LOWER_BOUND.match(requirement)
    if bound is None:
        sys.exit(f"setup.cfg: {requirement} has no lower bound; write it as name>=version")
    return f"{bound['name']}=={bound['version']}"


if __name__ == "__main__":
    setup = configparser.ConfigParser()
    setup.read("setup.cfg", encoding="utf-8")
    lists = [setup["options"]["install_requires"]]
    lists += [setup["options.extras_require"][extra] for extra in sys.argv[1:]]
    requirements = "\n".join(lists).splitlines()
    print("\n".join(sorted({constraint(line) for line in requirements if line})))
