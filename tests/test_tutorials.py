"""Each tutorial runs as a script, prints about what its page says, and draws its pictures."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

PAGES = sorted((Path(__file__).parent.parent / "docs" / "tutorials").glob("*.md"))
NUMBER = re.compile(r"[+-]?\d+\.?\d*")


def blocks(page, language):
    return "".join(re.findall(rf"(?ms)^```{language}\n(.*?)^```", page))


@pytest.mark.slow
@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_a_tutorial(path, tmp_path, monkeypatch):
    page = path.read_text(encoding="utf-8")
    (tmp_path / "tutorial.py").write_text(blocks(page, "python"), encoding="utf-8")
    monkeypatch.setenv("MPLBACKEND", "agg")
    done = subprocess.run(
        [sys.executable, "tutorial.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert NUMBER.sub("#", done.stdout) == NUMBER.sub("#", blocks(page, "text"))
    found, stated = (
        list(map(float, NUMBER.findall(text))) for text in (done.stdout, blocks(page, "text"))
    )
    # Another machine rounds differently, and training carries that further.
    share = 0.15 if path.stem == "learned_steps" else 0.05
    assert found == pytest.approx(stated, rel=share, abs=0.02)
    assert {file.name for file in tmp_path.glob("*.png")} == set(
        re.findall(r"\((\w+\.png)\)", page)
    )
