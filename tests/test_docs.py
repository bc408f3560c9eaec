"""The manual shows what its examples print and draw today, and its links lead somewhere."""

import json
import re

import make_outputs
import matplotlib
import pytest
from make_outputs import PAGES, ROOT, agree
from matplotlib import pyplot

import glmmcov as gc


def text_of(page):
    return page.read_text(encoding="utf-8")


def stale_parts(page):
    found = []
    for result in make_outputs.run(page):
        found += [] if result.output_is_fresh else [f"{result.example['printed']}is now\n{result.printed}"]
        found += [path.name for path in result.figures if not result.figure_is_fresh(path)]
    return found


@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in text_of(page)], ids=lambda page: page.name)
def test_outputs_and_figures_are_fresh(page):
    stale = stale_parts(page)
    assert not stale, "\n".join([f"Run: python docs/make_outputs.py {page.relative_to(ROOT)}", *stale])


def test_a_changed_example_is_stale_until_it_is_run_again(tmp_path):
    page = tmp_path / "page.md"
    code = "from matplotlib import pyplot\nx = 1.25\nprint(x)\npyplot.plot([0, x])\n"
    page.write_text(f"```python\n{code}```\n\n![A line](line.png)\n\nMore text.\n")
    make_outputs.refresh(page)
    assert text_of(page).endswith("```text\n1.25\n```\n\n![A line](line.png)\n\nMore text.\n")
    assert not stale_parts(page)
    page.write_text(text_of(page).replace("x = 1.25", "x = 1.35"))
    assert len(stale_parts(page)) == 2


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("x  0.1234  1,024.5", "x 0.1235 1,024.6", True),
        ("in 6 iterations\nSeconds 0.1", "in 11 iterations\nSeconds 2.4", True),
        ("-0.00 <2e-16", "0.00 3.1e-16", True),
        ("p = 0.0003", "p <\n  2e-16", True),
        ("p = 0.0003", "p = 0.3", False),
        ("x 0.1234", "x 0.1254", False),
        ("x 0.1234", "y 0.1234", False),
        ("on 6 df", "on 7 df", False),
        ("2019Q3 1", "2019Q4 1", False),
        ("1.5", "1.5 2.5", False),
    ],
)
def test_what_counts_as_the_same_output(old, new, same):
    assert agree(old, new) == same


def test_the_notebook_runs():
    matplotlib.use("agg")
    names = {}
    for cell in json.loads(text_of(ROOT / "docs" / "comparing-engines.ipynb"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    pyplot.close("all")
    assert len(names["comparison"].fits) == 6


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text_of(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_no_page_figure_or_public_name_is_left_out():
    everything, readme = "".join(map(text_of, PAGES)), text_of(PAGES[0])
    assert [path.name for path in ROOT.glob("docs/figures/*") if f"figures/{path.name})" not in everything] == []
    assert [page.name for page in PAGES[1:] if page.name not in readme and not page.name.startswith("api")] == []
    navigation = re.findall(r"[\w-]+\.md", text_of(ROOT / "mkdocs.yml"))
    assert sorted(navigation) == sorted(page.name for page in PAGES[1:])
    assert [name for name in gc.__all__ if f"::: glmmcov.{name}\n" not in everything] == []


def test_the_readmes_commands(capsys):
    example, tests = re.findall(r"```sh\n(.*?)\n```", text_of(ROOT / "README.md"))
    exec(example.split(' -c "')[1].removesuffix('"'), {})
    assert "Random effects" in capsys.readouterr().out
    assert tests in (ROOT / ".ci" / "run").read_text()
