"""Install coordflow into clean environments, and run the main job there, outside the checkout.

The wheel and the sdist are built from the working tree. The git URL installs HEAD.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SOURCES = ("wheel", "sdist", "git")
ENVIRONMENT = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "VIRTUAL_ENV")}

PROBE = """
import importlib, importlib.resources, pkgutil, sys
import coordflow as cf

assert cf.__file__.startswith(sys.prefix), cf.__file__
assert importlib.resources.files(cf).joinpath("py.typed").is_file()
for module in pkgutil.walk_packages(cf.__path__, "coordflow."):
    importlib.import_module(module.name)
(case,) = cf.sweep(lambda m: cf.RidgeTensor.gaussian([m, 0]), {"m": [2.0]}, "sweep")
assert case.ok and abs(cf.load(case.path).mean()[0] - 2) < 1e-9, case
"""


def call(*command: str | Path, cwd: Path) -> str:
    done = subprocess.run(command, cwd=cwd, env=ENVIRONMENT, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"failed: {' '.join(map(str, command))}\n{done.stdout}{done.stderr}")
    return done.stdout


def release(python: str | Path) -> tuple[int, ...]:
    """The version of a final CPython that can make environments, or () for anything else."""
    code = "import sys, ensurepip; print(sys.implementation.name, sys.version.split()[0])"
    try:
        done = subprocess.run([python, "-c", code], capture_output=True, text=True)
    except OSError:
        return ()
    found = re.fullmatch(r"cpython (\d+)\.(\d+)\.(\d+)\n", done.stdout)
    return tuple(map(int, found.groups())) if found else ()


def newest_python() -> str:
    """The newest on PATH or among pyenv's versions."""
    candidates = [Path(sys.executable)]
    for folder in os.get_exec_path():
        named = Path(folder).glob("python3*")
        candidates += [path for path in named if re.fullmatch(r"python3(\.\d+)?", path.name)]
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    candidates += pyenv.glob("versions/*/bin/python3")
    return str(max(candidates, key=release))


def build(folder: Path) -> dict[str, str]:
    """Where pip finds each source. The wheel is made from the sdist, which tests that too."""
    tree, dist = folder / "tree", folder / "dist"
    # A copy, because setuptools would add whatever an earlier build listed in the egg-info.
    names = call("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in names.split("\0"):
        if (ROOT / name).is_file():
            (tree / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, tree / name)
    call(sys.executable, "-m", "build", "--outdir", dist, tree, cwd=folder)
    return {
        "wheel": str(next(dist.glob("*.whl"))),
        "sdist": str(next(dist.glob("*.tar.gz"))),
        "git": f"git+{ROOT.as_uri()}",
    }


def check(python: str, requirement: str, folder: Path) -> float:
    """Install, use each command, and return the main job's error."""
    call(python, "-m", "venv", "env", cwd=folder)
    programs = folder / "env" / "bin"
    call(programs / "python", "-m", "pip", "install", "--no-compile", requirement, cwd=folder)
    call(programs / "python", "-c", PROBE, cwd=folder)
    run = ("run", "advection-3d", "--tol", "1e-4", "--output", "result.h5", "--json")
    report = json.loads(call(programs / "coordflow", *run, cwd=folder))
    if report["stop_reason"] != "finished" or not report["reference_error"] < 1e-3:
        sys.exit(f"the main job went wrong: {report}")
    shutil.copy(ROOT / "examples" / "oscillator.toml", folder)
    for words in "run oscillator.toml", "plot result.h5", "export result.h5 moments":
        call(programs / "python", "-m", "coordflow", *words.split(), cwd=folder)
    return report["reference_error"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", nargs="*", help=f"any of {', '.join(SOURCES)} (all)")
    parser.add_argument("--python", default=sys.executable, help="an interpreter, or 'newest'")
    arguments = parser.parse_args()
    if not set(arguments.sources) <= set(SOURCES):
        parser.error(f"the sources are {', '.join(SOURCES)}")
    python = newest_python() if arguments.python == "newest" else arguments.python
    version = ".".join(map(str, release(python)))
    with tempfile.TemporaryDirectory() as built:
        requirements = build(Path(built))
        for source in arguments.sources or SOURCES:
            with tempfile.TemporaryDirectory() as folder:
                error = check(python, requirements[source], Path(folder).resolve())
            print(f"{source} on Python {version}: works, error {error:.1e}", flush=True)


if __name__ == "__main__":
    main()
