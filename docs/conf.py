from pathlib import Path

import penreg

project, release = "penreg", penreg.__version__
extensions = ["sphinx.ext.autodoc", "numpydoc", "matplotlib.sphinxext.plot_directive"]
exclude_patterns = ["_build"]
default_role = "literal"
html_theme, html_show_copyright = "furo", False
autodoc_typehints = "none"
numpydoc_show_class_members = False
plot_formats, plot_include_source = [("png", 90)], True
plot_html_show_formats = plot_html_show_source_link = False


def write_explorer(app, error):
    longley = penreg.datasets.load("longley").set_index("YEAR", drop=False)
    model = penreg.ridge("TOTEMP ~ .", longley, shape=-1.5)
    model.explore().save(Path(app.outdir) / "longley.html")


def setup(app):
    app.connect("build-finished", write_explorer)
