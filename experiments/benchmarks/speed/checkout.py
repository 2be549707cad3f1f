"""Takes the package of an earlier commit out of git. tests/releases/ uses this too."""

import io
import subprocess
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]


class MissingCommit(Exception):
    """There is no git, no repository, or no such commit in it."""


def resolve(commit: str) -> str:
    """The commit's full hash."""
    name = f"{commit}^{{commit}}"
    return _git(commit, "rev-parse", "--verify", "--end-of-options", name).decode().strip()


def extract(commit: str, folder: Path) -> None:
    """Writes the commit's `torchpps/` into `folder`."""
    archive = _git(commit, "archive", "--format=zip", resolve(commit), "torchpps")
    with zipfile.ZipFile(io.BytesIO(archive)) as files:
        files.extractall(folder)


def _git(commit: str, *words: str) -> bytes:
    try:
        return subprocess.run(["git", *words], cwd=ROOT, capture_output=True, check=True).stdout
    except FileNotFoundError:
        cause = "git is not installed"
    except subprocess.CalledProcessError as error:
        cause = error.stderr.decode(errors="replace").strip().partition("\n")[0]
    raise MissingCommit(f"commit {commit} needs a git clone with its whole history ({cause})")
