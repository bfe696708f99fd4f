"""Build ttpy and install it for the Python that runs this script.

ttpy 1.2.1 builds only with ``numpy.distutils`` and an old setuptools. Those go into a throw-away
environment, so that the target environment receives nothing but the wheel and ``six``.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import venv
from importlib.metadata import version
from pathlib import Path

REQUIREMENT = "ttpy==1.2.1"
PACKAGES = "gfortran libopenblas-dev liblapack-dev"


def works() -> bool:
    """Whether ttpy, with its compiled part, runs here."""
    check = "import tt; assert abs(tt.ones(4, 2).round(1e-9).norm() - 4) < 1e-9"
    return subprocess.run([sys.executable, "-c", check], capture_output=True).returncode == 0


def check_prerequisites() -> None:
    if sys.version_info[:2] > (3, 11):
        sys.exit(
            f"ttpy builds only on Python 3.11, and this is {sys.version.split()[0]}.\n"
            "Make a second environment with: make ttpy PYTHON=python3.11 VENV=.venv-3.11\n"
            "coordflow's default back end does not need ttpy."
        )
    if shutil.which("gfortran") is None:
        sys.exit(
            "ttpy needs gfortran, which is not on PATH. Install it and run `make ttpy` again.\n"
            f"  Debian, Ubuntu: sudo apt-get install {PACKAGES}\n"
            "  macOS:          brew install gcc openblas"
        )


def fortran_flags() -> str:
    """Flags for pre-2003 Fortran, and the two places where its module files may be written."""
    temp = f"build/temp.{sysconfig.get_platform()}"
    return (
        "-fallow-argument-mismatch -fallow-invalid-boz -std=legacy -fPIC "
        f"-I{temp}-3.11 -I{temp}-cpython-311"
    )


def pip(python: Path | str, *arguments: str, env: dict[str, str] | None = None) -> None:
    subprocess.run([str(python), "-m", "pip", "--quiet", *arguments], check=True, env=env)


def build_wheel(folder: Path) -> Path:
    venv.create(folder / "env", with_pip=True, symlinks=True)
    python = folder / "env" / "bin" / "python"
    # The extension has to be compiled against the NumPy that will load it.
    numpy = f"numpy=={version('numpy')}"
    pip(python, "install", numpy, "scipy", "six", "cython", "wheel", "setuptools<60")
    path = f"{python.parent}{os.pathsep}{os.environ.get('PATH', '')}"
    env = {**os.environ, "FFLAGS": fortran_flags(), "PATH": path}
    # pip's wheel cache does not know which NumPy a wheel was built for.
    options = ["--no-build-isolation", "--no-deps", "--no-cache-dir", "--wheel-dir", str(folder)]
    pip(python, "wheel", *options, REQUIREMENT, env=env)
    return next(folder.glob("ttpy-*.whl"))


def main() -> None:
    if works():
        print("ttpy is already installed.")
        return
    check_prerequisites()
    print(f"Building {REQUIREMENT}; this takes two or three minutes.", flush=True)
    try:
        with tempfile.TemporaryDirectory() as folder:
            wheel = build_wheel(Path(folder))
            pip(sys.executable, "install", "six")
            pip(sys.executable, "install", "--no-deps", "--force-reinstall", str(wheel))
    except subprocess.CalledProcessError:
        sys.exit(f"ttpy could not be built; pip's output is above. On Debian it needs {PACKAGES}.")
    if not works():
        sys.exit(f'ttpy was built but does not run. See why with: {sys.executable} -c "import tt"')
    print("ttpy is installed.")


if __name__ == "__main__":
    main()
