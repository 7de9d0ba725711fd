"""Hooks for MkDocs, which run the gallery, list the plugins and typeset the formulas."""

import contextlib
import html
import io
import re
import runpy
import tempfile
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

from fkrare.registry.catalogue import catalogue

GALLERY = Path(__file__).parents[1] / "examples" / "gallery"
printed = {}


def on_files(files, config):
    """Run each script, which must draw its picture and come within 4 errors of its `answer`."""
    for script in sorted(GALLERY.glob("*.py")):
        output = io.StringIO()
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            with contextlib.redirect_stdout(output):
                names = runpy.run_path(str(script), run_name="__main__")
            picture = Path(f"{script.stem}.png").read_bytes()
        result, answer = names["result"], names["answer"]
        allowed = 4 * result.std_error + 1e-7 * answer  # some answers have only so many digits
        if not abs(result.value - answer) <= allowed <= answer / 2:
            raise PluginError(f"{script.name} gave {result}, but the answer is {answer}.")
        printed[script.stem] = output.getvalue()
        files.append(File.generated(config, f"gallery-{script.stem}.png", content=picture))
    return files


def on_page_markdown(markdown, **_):
    markdown = re.sub(r"^<!-- gallery: (\w+) -->$", _example, markdown, flags=re.M)
    return re.sub(r"^<!-- plugins: (\w+) -->$", _plugins, markdown, flags=re.M)


def _example(match):
    name = match[1]
    summary, code = (GALLERY / f"{name}.py").read_text().split("\n\n", 1)
    picture = f"![{summary.strip(chr(34))}](gallery-{name}.png)"
    return f"```python\n{code}```\n\n```text\n{printed[name]}```\n\n{picture}"


def _plugins(match):
    """The docstring of each bundled plugin of one kind, under the name that users know it by."""
    options = "    options: {show_root_heading: false, show_root_toc_entry: false, members: false}"
    return "\n\n".join(
        f"### `{entry.name}`\n\n::: {entry.factory.__module__}.{entry.factory.__name__}\n{options}"
        for entry in catalogue().entries(match[1])
        if entry.package == "fkrare"
    )


def on_page_content(content, **_):
    """Formulas become MathML, which browsers typeset with no script or font from the network."""

    def typeset(match):
        latex = html.unescape(match[2]).replace(r"\log ", r"\log \,")  # or it has no space after it
        return convert(latex, display="block" if match[1] == "div" else "inline")

    return re.sub(r'(?s)<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content)
