"""Print pip constraints that hold each dependency in pyproject.toml at its stated lower bound."""

import re
import sys
from pathlib import Path

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

LOWER_BOUND = re.compile(r"(?P<name>[\w.-]+)[^;]*?[>~=]=\s*(?P<version>[\w.]+)[^;]*(?P<marker>;.*)?")


def pins(pyproject: str) -> list[str]:
    project = tomllib.loads(pyproject)["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    bounds = [LOWER_BOUND.fullmatch(requirement) for group in groups for requirement in group]
    return [f"{bound['name']}=={bound['version']}{bound['marker'] or ''}" for bound in bounds if bound]


if __name__ == "__main__":
    print(*pins((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")), sep="\n")
