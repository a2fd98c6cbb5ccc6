"""Install packages for real, offline, into a folder that only a subprocess sees."""

import os
import subprocess
import sys


def run(site, *arguments, cwd=None):
    """Run Python with `site` on its path, and return what it printed. It must succeed."""
    path = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd or site,
        env={**os.environ, "PYTHONPATH": path, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(site, *packages):
    site.mkdir()
    options = "--no-deps --no-index --no-build-isolation --no-cache-dir --disable-pip-version-check"
    run(site, "-m", "pip", "install", *options.split(), "--target", site, *packages)


def command(site, *arguments):
    """Run the dpdist command."""
    return run(site, "-c", "import sys, dpdist.cli; sys.exit(dpdist.cli.main())", *arguments)
