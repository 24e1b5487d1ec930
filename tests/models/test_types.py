"""An editor or a type checker can follow every public call."""

import functools
import inspect
import subprocess
import sys
from typing import Any

from released.record import MODULES
from zoo import ROOT


def test_mypy_follows_a_users_script():
    # With the project's own settings, mypy reuses the cache of `make lint`.
    command = [sys.executable, "-m", "mypy", "tests/models/typed_script.py"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_no_public_call_returns_any():
    for module in MODULES:
        for value in (getattr(module, name) for name in module.__all__):
            members = [value]
            if inspect.isclass(value) and not issubclass(value, Exception):
                members = [getattr(value, m) for m in dir(value) if m[0] != "_"]
            for member in members:
                if isinstance(member, property | functools.cached_property):
                    member = getattr(member, "fget", None) or member.func
                if inspect.isfunction(member) or inspect.ismethod(member):
                    assert member.__annotations__["return"] is not Any, member
