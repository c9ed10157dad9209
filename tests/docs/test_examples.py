"""Every `python` and `bash` block of the manual runs. Those of the tutorials do in `make docs`."""

from pathlib import Path

import pytest

from docs.hooks import BLOCK, run_page

ROOT = Path(__file__).parents[2]
PAGES = {
    page.relative_to(ROOT).as_posix(): text
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if page.parent.name != "tutorials" and BLOCK.search(text := page.read_text(encoding="utf-8"))
}


@pytest.mark.usefixtures("own_registries")
@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run(page):
    run_page(PAGES[page])  # It raises if a block fails.


def test_a_page_gets_its_output_and_plots():
    code = "import matplotlib.pyplot as plt\nplt.plot([1, 2]);", "print('a')\n6 * 7"
    page = "".join(f"```python\n{each}\n```\n\n" for each in code) + "```bash\nexpr 5 + 6\n```"
    shown = run_page(page)
    assert shown.count("<img") == 1 and ">a\n42<" in shown and ">11<" in shown


@pytest.mark.parametrize(
    "block", ["```python\nraise RuntimeError\n```", "```bash\nfalse\ntrue\n```"]
)
def test_a_failing_example_fails_the_page(block):
    with pytest.raises(RuntimeError):
        run_page(block)
