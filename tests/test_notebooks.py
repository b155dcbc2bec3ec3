"""The labs, as they are stored and as they run today."""

import re
import runpy

import pytest
from builders import ROOT

nbformat = pytest.importorskip("nbformat")

each_lab = pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
# Warnings, tracebacks, tqdm's bars, addresses, and paths of Unix or Windows.
NOISE = re.compile(r"Warning|Traceback|\r|(step|it)/s|s/step| at 0x|(?<![\w)<])/\w+/\w|[A-Z]:\\")
NUMBER = re.compile(r"\d+\.\d+(?:e[-+]?\d+)?")


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def printed(notebook):
    texts = (o.get("text") or o.get("data", {}).get("text/plain", "") for o in outputs(notebook))
    return "\n".join(texts)


def unsupported(prose, text):
    """The decimal numbers of `prose` that are not, to their last digit, among those of `text`."""
    known = [float(number) for number in NUMBER.findall(text)]
    return [
        number
        for number in NUMBER.findall(prose)
        if not any(abs(x - float(number)) < 0.1 ** len(number.partition(".")[2]) for x in known)
    ]


def check_outputs(notebook):
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))
    assert [o for o in outputs(notebook) if o.get("name") == "stderr" or "ename" in o] == []
    assert not any("widget" in key for o in outputs(notebook) for key in o.get("data", {}))
    assert NOISE.search(printed(notebook)) is None
    (conclusion,) = (c.source for c in notebook.cells if c.source.startswith("## Conclusion"))
    assert NUMBER.search(conclusion)
    assert unsupported(conclusion, printed(notebook)) == []


@each_lab
def test_stored_lab_can_be_read_without_running_it(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert path.stat().st_size < 150_000
    check_outputs(notebook)
    assert "**Goal.**" in notebook.cells[0].source
    exercises = notebook.cells[-1].source
    assert exercises.startswith("## Exercises")
    assert len(re.findall(r"^\*\*\d\.\*\*", exercises, re.M)) == exercises.count("<details>") > 1


@pytest.mark.slow
@each_lab
def test_lab_and_its_solutions_run(path):
    pytest.importorskip("nbclient")
    notebook = nbformat.read(path, as_version=4)
    solutions = re.findall(r"```python\n(.*?)```\n(.*?)</details>", notebook.cells[-1].source, re.S)
    notebook.cells += [nbformat.v4.new_code_cell(code) for code, _ in solutions]
    runpy.run_path(str(ROOT / "notebooks" / "store.py"))["run"](notebook)
    check_outputs(notebook)
    assert solutions
    assert unsupported(" ".join(prose for _, prose in solutions), printed(notebook)) == []


@pytest.mark.parametrize(
    "text", ["radius: 60step [00:02, 29.97step/s]", "in /home/me/lab.py", "x.py:3: UserWarning"]
)
def test_noise_is_noticed(text):
    assert NOISE.search(text)


def test_stale_figure_is_noticed():
    assert unsupported("0.63 < 1, and 2.50", "radius 0.6342, gain 2.52") == ["2.50"]
