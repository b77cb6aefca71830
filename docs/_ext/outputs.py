"""A Sphinx extension that runs the Python blocks of some pages, and shows what each one gives.

The pages are those in the setting ``pages_with_output``. A page's blocks run in order, in an empty
folder. Under a block come its warnings, what it prints, the value of its last line and the files
that it writes for readers, much as in a notebook.
"""

import ast
import contextlib
import html
import io
import shutil
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from docutils import nodes
from matplotlib.figure import Figure
from sphinx.errors import ExtensionError
from sphinx.util.osutil import relative_uri

HANDOUTS = (".html", ".xlsx")


def evaluate(code, namespace):
    """Run the code, and return the value of its last line if that is an expression."""
    tree = ast.parse(code)
    last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
    exec(compile(tree, "<block>", "exec"), namespace)
    return last and eval(compile(ast.Expression(last.value), "<block>", "eval"), namespace)


def as_text(text, kind="printed"):
    return f'<pre class="{kind}">{html.escape(text.rstrip())}</pre>'


class Page:
    """One page's run. Its pictures and files go to ``folder``, which it links to as ``address``."""

    def __init__(self, folder, address):
        self.folder, self.address = folder, address
        self.namespace = {"__name__": "__main__"}
        self.pictures = 0

    def run(self, code, heading):
        """Run a block in the current folder, and return its output as HTML."""
        before, printed = set(Path().iterdir()), io.StringIO()
        with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(printed):
            warnings.simplefilter("always", UserWarning)
            value = evaluate(code, self.namespace)
        parts = [as_text(f"{w.category.__name__}: {w.message}", "warned") for w in caught]
        if printed.getvalue():
            parts.append(as_text(printed.getvalue()))
        if value is not None:
            parts.append(self.show(value, heading))
        written = sorted(set(Path().iterdir()) - before)
        parts += [self.hand_out(path) for path in written if path.suffix in HANDOUTS]
        plt.close("all")
        return "\n".join(parts)

    def show(self, value, heading):
        if isinstance(value, pd.DataFrame):
            return f'<div class="frame">{value.to_html(border=0)}</div>'
        if not isinstance(value, Figure):
            return as_text(str(value))
        self.pictures += 1
        name = f"picture-{self.pictures}.png"
        value.savefig(self.folder / name, dpi=130, bbox_inches="tight")
        link = f"{self.address}/{name}"
        return f'<a href="{link}"><img src="{link}" alt="{html.escape(heading)}"></a>'

    def hand_out(self, path):
        shutil.copy(path, self.folder)
        link = f"{self.address}/{path.name}"
        if path.suffix != ".html":
            return f'<p><a href="{link}">Download {path.name}</a></p>'
        return (
            f'<p><a href="{link}">Open {path.name} at full size</a></p>'
            f'<iframe src="{link}" title="{path.name}" loading="lazy"></iframe>'
        )


def add_outputs(app, doctree):
    name = app.env.docname
    if name not in app.config.pages_with_output:
        return
    folder = Path(app.outdir, "_outputs", name)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    page = Page(folder, relative_uri(app.builder.get_target_uri(name), f"_outputs/{name}"))
    blocks = [b for b in doctree.findall(nodes.literal_block) if b.get("language") == "python"]
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for block in blocks:
            try:
                output = page.run(block.astext(), heading=block.parent[0].astext())
            except Exception as error:
                raise ExtensionError(f"The block at {name}:{block.line} failed", error) from error
            if output:
                shown = nodes.raw("", f'<div class="output">{output}</div>', format="html")
                block.parent.insert(block.parent.index(block) + 1, shown)


def setup(app):
    plt.switch_backend("agg")
    app.add_config_value("pages_with_output", [], "env")
    app.connect("doctree-read", add_outputs)
    # A run changes the working folder, which is the whole process's.
    return {"parallel_read_safe": False}
