"""An installed stochcal works away from its checkout. Dependencies are borrowed, not downloaded."""

import os
import re
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]

CHECKOUT = Path(__file__).resolve().parents[2]


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(folder):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", folder, cwd=CHECKOUT)
    (built,) = folder.glob("*.whl")
    return built


def git_url(folder):
    if not (CHECKOUT / ".git").exists():
        pytest.skip("this is not a git checkout")
    return f"git+{CHECKOUT.as_uri()}"


@pytest.fixture
def prefix(tmp_path_factory):
    """Where to install."""
    base = tmp_path_factory.getbasetemp()
    yield base / "installed"
    shutil.rmtree(base / "installed", ignore_errors=True)


@pytest.mark.parametrize("source", [wheel, pytest.param(git_url, marks=pytest.mark.qualify)])
def test_the_demo_runs_outside_the_checkout(tmp_path, prefix, source):
    venv.create(prefix, symlinks=True)
    python = prefix / "bin" / "python"
    (packages,) = prefix.glob("lib/python*/site-packages")
    # A folder named in a .pth file has its own .pth files ignored, so the checkout stays unseen.
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed"]
    pip = [sys.executable, "-m", "pip", "--python", python]
    run(*pip, "install", *offline, source(tmp_path), cwd=tmp_path)

    where = run(python, "-c", "import stochcal; print(stochcal.__file__)", cwd=tmp_path)
    assert Path(where.strip()).is_relative_to(packages)
    assert not {"shared", "services", "tests"} & {path.name for path in packages.iterdir()}
    printed = run(prefix / "bin" / "stochcal", "demo", "out", cwd=tmp_path)
    assert float(re.search(r"Federated +(\S+) dB", printed)[1]) < -25
    assert (tmp_path / "out" / "solutions.h5").is_file()
    assert "data:image/png" in (tmp_path / "out" / "report.html").read_text()
