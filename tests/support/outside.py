"""Parts from outside the project. A test that lacks one skips for users and fails in CI."""

import os
import shutil
from pathlib import Path

import pytest


def lacking(reason):
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def dataset(relative_path):
    """Return a path under the public recordings."""
    root = os.environ.get("RIGWATCH_DATASETS")
    if not root or not (Path(root) / relative_path).exists():
        lacking(f"needs {relative_path} under RIGWATCH_DATASETS; see docs/evidence/datasets.md")
    return Path(root) / relative_path


def program(name, debian_package):
    """Return the path of a system program."""
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")
    if path is None:
        lacking(f"needs {name}; on Debian: apt-get install {debian_package}")
    return path
