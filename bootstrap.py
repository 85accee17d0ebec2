"""Set up a virtual environment in .venv beside this file, then run something in it. It needs only Python.

python bootstrap.py postselect ARGUMENT...   the command
python bootstrap.py test [ARGUMENT...]       the tests; arguments go to pytest
python bootstrap.py lint                     ruff, mypy and import-linter
python bootstrap.py docs                     the manual, as a site in build/manual
python bootstrap.py oldest                   the main job and the tests, at the lowest declared versions
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / (".venv-oldest" if sys.argv[1:2] == ["oldest"] else ".venv")
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
PYTHON = PROGRAMS / "python"
EXTRAS = {"postselect": "", "test": "[test]", "lint": "[test,lint]", "docs": "[docs]", "oldest": "[qblox]"}


def install(task: str) -> None:
    """Install what the task needs, unless that was done for this pyproject.toml in this place."""
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + os.fsencode(ROOT)).hexdigest()
    stamp = ENVIRONMENT / f"installed-for-{task}"
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing into {ENVIRONMENT}. The first time takes a few minutes.", file=sys.stderr)
    if not any(PROGRAMS.glob("pip*")):
        venv.create(ENVIRONMENT, with_pip=True)
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    pins = lowest_versions() if task == "oldest" else []
    subprocess.run([*pip, "--editable", f".{EXTRAS[task]}", *pins], cwd=ROOT, stdout=sys.stderr, check=True)
    stamp.write_text(wanted)


def lowest_versions() -> list[str]:
    import tomllib  # It needs the Python that `main` asks for.

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    # Tektronix's library needs a newer numba, so its tests are left out.
    tools = [
        one for one in project["optional-dependencies"]["test"] if not one.startswith(("postselect", "tm-data-types"))
    ]
    return [*(one.replace(">=", "==") for one in project["dependencies"]), *tools]


def run(task: str, arguments: list[str]) -> int:
    if task == "postselect":
        return subprocess.call([PYTHON, "-m", "postselect", *arguments])
    if task == "test":
        # The workers fill the cores already.
        command = [PYTHON, "-m", "pytest", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal", "-m", "not long"]
        return subprocess.call([*command, *arguments], cwd=ROOT, env={"OMP_NUM_THREADS": "1", **os.environ})
    if task == "oldest":
        left_out = [f"--ignore=tests/records/test_{name}.py" for name in ("formats", "sample_types")]
        return run("postselect", ["run", "circuit-qed", "--shots", "10000", "--strict", "--seed", "1"]) or run(
            "test", [*left_out, *arguments]
        )
    if task == "docs":
        return subprocess.call([PYTHON, "-m", "sphinx", "-q", "-E", "-W", "docs", "build/manual"], cwd=ROOT)
    checks = [["ruff", "check", "."], ["ruff", "format", "--check", "."], ["mypy"], ["lint-imports"]]
    return max(abs(subprocess.call([PROGRAMS / name, *rest], cwd=ROOT)) for name, *rest in checks)


def main() -> int:
    if sys.version_info < (3, 11):  # noqa: UP036  This file runs before anything has checked the version.
        sys.exit("postselect needs Python 3.11 or later.")
    if len(sys.argv) < 2 or sys.argv[1] not in EXTRAS:
        print(__doc__, file=sys.stderr)
        return 2
    try:
        install(sys.argv[1])
        return run(sys.argv[1], sys.argv[2:])
    except subprocess.CalledProcessError:
        sys.exit("The installation failed; the messages above say why.")
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
