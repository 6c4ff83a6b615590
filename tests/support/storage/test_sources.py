"""Finding a user's own Python files."""

import importlib
import os
import subprocess
import sys

from shufflevr.support.storage.sources import own_files

FILES = {
    "own/__init__.py": "",
    "own/method.py": """
import json, numpy, shufflevr
def late():
    from . import sibling
    from loose.deep import VALUE
    import importlib, absent
    importlib.import_module("by_name")
""",
    "own/sibling.py": "import broken",
    "own/unused.py": "",
    "loose/deep.py": "raise SystemExit",
    "by_name.py": "",
    "broken.py": "def (",
}


def test_late_imports_are_followed_and_none_is_run(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    importlib.import_module("own.method")
    found = own_files("own.method")
    assert found == {name: tmp_path / name for name in FILES if "unused" not in name}
    assert "own.sibling" not in sys.modules and own_files("shufflevr") == {}


def test_a_script_run_as_a_module_has_its_package_and_what_is_on_its_path(tmp_path):
    script = "from . import near; import far, shufflevr.support.storage.sources as s\n"
    files = {"a/pk/run.py": script + "print(*s.own_files('__main__'))", "a/pk/near.py": ""}
    for name, text in (files | {"b/far.py": ""}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    path = os.pathsep.join([str(tmp_path / "b"), os.environ.get("PYTHONPATH", "")])
    keys = {"cwd": tmp_path / "a", "env": os.environ | {"PYTHONPATH": path}, "text": True}
    found = subprocess.check_output([sys.executable, "-m", "pk.run"], **keys)
    assert found.split() == ["far.py", "pk/near.py", "pk/run.py"]
