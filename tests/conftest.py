import gc
import os
import shutil
import signal
import warnings
from pathlib import Path

import pytest
from helpers import ROOT, Shell, load
from hypothesis import HealthCheck, settings

from shufflevr import ShufflevrWarning

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
for name in ("MLFLOW_TRACKING_URI", "NUMBA_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"):
    os.environ.pop(name, None)

# A shell's background job ignores Ctrl-C, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

gc.set_threshold(200_000)  # as the command does: collecting slows Numba and MLflow

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """All workers share one cache. Its kernels, which are keyed by their source, are kept."""
    if not hasattr(config, "workerinput"):
        cache = ROOT / ".pytest_cache/shufflevr"
        for kind in ("data", "optimum", "downloads"):
            shutil.rmtree(cache / kind, ignore_errors=True)
        os.environ["SHUFFLEVR_CACHE"] = str(cache)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "data_dir" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("SHUFFLEVR_DATA"):
        pytest.skip("set SHUFFLEVR_DATA to a folder with the real data sets")
    return Path(os.environ["SHUFFLEVR_DATA"]).resolve()


@pytest.fixture
def warned(recwarn):
    """A function that returns the text of our warnings since it was last called."""
    warnings.simplefilter("always")

    def text():
        ours = [str(each.message) for each in recwarn if each.category is ShufflevrWarning]
        recwarn.clear()
        return "\n".join(ours)

    return text


@pytest.fixture
def shell(tmp_path):
    shell = Shell(tmp_path)
    yield shell
    shell.kill_leftovers()


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    """An empty cache for data, beside the shared one for kernels."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(Path(os.environ["SHUFFLEVR_CACHE"]) / "kernels"))
    monkeypatch.setenv("SHUFFLEVR_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def no_figures(monkeypatch):
    """For commands called in this process. Figures are slow, and other tests look at them."""
    monkeypatch.setattr("shufflevr.report.build._figures", lambda *_: ([], []))
    monkeypatch.setattr("shufflevr.cli.commands.single._draw", lambda _: None)


@pytest.fixture
def faulty_tanh(monkeypatch):
    """A form that is wrong, as one would be that the property tests had missed."""
    from shufflevr.jit.compiler import calls, epoch, forms

    wrong = forms.Form(("number",), forms.compiled(lambda x: 0.5 * x))
    for table in (forms.ENTRYWISE, forms.FORMS):
        monkeypatch.setitem(table, "np.tanh", [wrong])
    monkeypatch.setattr(epoch, "_remembered", {})
    calls.callee.cache_clear()
    yield
    calls.callee.cache_clear()


@pytest.fixture
def read(tmp_path):
    def read(content, name="data", test=None, **keys):
        for file, text in ((name, content), ("test", test or "")):
            (tmp_path / file).write_bytes(text.encode() if isinstance(text, str) else text)
        return load(tmp_path / name, test_path=test and str(tmp_path / "test"), **keys)

    return read
