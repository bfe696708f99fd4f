"""What can be checked of the package without installing it. `make check-install` does the rest."""

import ast
import configparser
import re
import subprocess
import sys
from pathlib import Path

import coordflow as cf

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "coordflow").rglob("*.py"))


def test_importing_leaves_slow_libraries_for_later():
    code = "import sys, coordflow, coordflow.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "numpy" in loaded
    assert not {"dask", "distributed", "h5py", "loky", "matplotlib", "tqdm", "tt"} & set(loaded)


def test_the_requirements_are_what_the_package_imports():
    imported = set()
    for node in (n for path in SOURCES for n in ast.walk(ast.parse(path.read_bytes()))):
        if isinstance(node, ast.Import):
            imported |= {alias.name.partition(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            imported.add(node.module.partition(".")[0])
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg", encoding="utf-8")
    required = set(re.findall(r"^[\w-]+", setup["options"]["install_requires"], re.MULTILINE))
    assert imported - sys.stdlib_module_names - {"coordflow", "tt"} == required


def test_every_folder_of_code_is_a_package_and_so_is_shipped():
    assert not [path for path in SOURCES if not path.with_name("__init__.py").exists()]


def test_the_citation_names_this_version():
    assert f"\nversion: {cf.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
