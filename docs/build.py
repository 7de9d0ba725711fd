"""Build the manual with Zensical, after running the examples and listing the plugins.

python docs/build.py [FOLDER]
"""

import contextlib
import html
import io
import re
import runpy
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from latex2mathml.converter import convert

from fkrare.registry.catalogue import catalogue

DOCS = Path(__file__).resolve().parent
EXAMPLE = re.compile(r"^\[\w+\.py\]\((\.\./examples/gallery/\w+\.py)\)$", re.M)
PLUGINS = re.compile(r"^<!-- plugins: (\w+) -->$", re.M)
FORMULA = re.compile(r'(?s)<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>')


def example(link):
    """The script must draw its picture here, and come within 4 errors of its `answer`."""
    script = DOCS / link[1]
    with contextlib.redirect_stdout(output := io.StringIO()):
        names = runpy.run_path(str(script), run_name="__main__")
    result, answer = names["result"], names["answer"]
    allowed = 4 * result.std_error + 1e-7 * answer  # some answers have only so many digits
    if not abs(result.value - answer) <= allowed <= answer / 2:
        sys.exit(f"{script.name} gave {result}, but the answer is {answer}.")
    summary, code = script.read_text().split("\n\n", 1)
    picture = Path(f"{script.stem}.png").rename(f"gallery-{script.stem}.png")
    caption = summary.strip('"')
    return f"```python\n{code}```\n\n```text\n{output.getvalue()}```\n\n![{caption}]({picture})"


def plugins(match):
    """The docstring of each bundled plugin of one kind, under the name that users know it by."""
    options = "    options: {show_root_heading: false, show_root_toc_entry: false, members: false}"
    return "\n\n".join(
        f"### `{entry.name}`\n\n::: {entry.factory.__module__}.{entry.factory.__name__}\n{options}"
        for entry in catalogue().entries(match[1])
        if entry.package == "fkrare"
    )


def typeset(match):
    """Formulas become MathML, which browsers typeset with no script or font from the network."""
    latex = html.unescape(match[2]).replace(r"\log ", r"\log \,")  # or it has no space after it
    return convert(latex, display="block" if match[1] == "div" else "inline")


def build(stage):
    pages = shutil.copytree(DOCS, stage / "docs", ignore=shutil.ignore_patterns("*.py*", "*.yml"))
    with contextlib.chdir(pages):
        for page in pages.rglob("*.md"):
            page.write_text(PLUGINS.sub(plugins, EXAMPLE.sub(example, page.read_text())))
    settings = (DOCS / "site.yml").read_text().replace("CHECKOUT", str(DOCS.parent))
    (stage / "mkdocs.yml").write_text(settings)
    subprocess.run([sys.executable, "-m", "zensical", "build", "--strict"], cwd=stage, check=True)
    for page in (stage / "site").rglob("*.html"):
        page.write_text(FORMULA.sub(typeset, page.read_text()))
    return stage / "site"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(build(Path(folder)), (*sys.argv[1:], "site")[0], dirs_exist_ok=True)
