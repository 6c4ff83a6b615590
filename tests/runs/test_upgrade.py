"""What older releases stored, where no release's own run shows it. See also test_release.py."""

import json

from helpers import small_data

from shufflevr import Logistic, compare
from shufflevr.report.build import build_report


def test_a_copy_of_edited_sources_is_still_warned_of(tmp_path, no_figures):
    compare(Logistic(*small_data()), ["gd"], 0.1, 1, epochs=1).save(tmp_path)
    manifest = json.loads((tmp_path / "sweep.json").read_text())
    (tmp_path / "sweep.json").write_text(json.dumps(manifest | {"edited_sources": ["mine.py"]}))
    assert any("mine.py changed after" in text for text in build_report(tmp_path).warnings)
