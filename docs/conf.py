"""The manual as a site. `make docs` builds it into build/docs."""

import logging
import re
import warnings
from pathlib import Path

import wpcn_torch

logging.basicConfig()  # or else the theme has every library log at INFO
warnings.filterwarnings("ignore", "`isinstance.treespec")  # Lightning's, atop each script's output

project, author, release = "wpcn-torch", "The wpcn-torch project", wpcn_torch.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
    "sphinx-mathjax-offline",  # so that equations need no network
]
exclude_patterns = ["examples", "templates"]
html_theme, html_title, html_show_copyright = "furo", project, False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3

default_role = "literal"  # docstrings quote names in single backticks
autodoc_inherit_docstrings, autodoc_preserve_defaults, autodoc_typehints = False, True, "signature"
autodoc_default_options, python_use_unqualified_type_names = {"members": True}, True
python_maximum_signature_line_length, add_module_names = 90, False
templates_path = ["templates"]
napoleon_use_ivar = True

sphinx_gallery_conf = {
    "examples_dirs": ["examples", "../train"],
    "gallery_dirs": ["gallery", "learning"],
    "subsection_order": [
        f"examples/{topic}" for topic in ("surfaces", "constraints", "antennas", "time", "built_in")
    ],
    "nested_sections": False,
    "filename_pattern": r"\.py$",
    "within_subsection_order": "ExampleTitleSortKey",
    "image_srcset": ["2x"],
    "write_computation_times": False,
    "download_all_examples": False,
}


LINKS = {
    r"examples/([\w/]+)\.py": r"gallery/\1.rst",
    r"examples": "gallery/index.rst",
    r"(?:\.\./)?train/(\w+)\.py": r"learning/\1.rst",
    r"(?:\.\./)?train": "learning/index.rst",
    r"(?:\.\./)?eval": "benchmarks.md",
    r"(?:\.\./)?CHANGELOG\.md": "changelog.md",
    r"(?:\.\./)?CONTRIBUTING\.md": "contributing.md",
}
# These pages of the site begin with a file from the repository's root.
FROM_THE_ROOT = {"index": "README", "changelog": "CHANGELOG", "contributing": "CONTRIBUTING"}


def link_within_the_site(app, name, source):
    """The pages link to files of the repository. The site has a page for each of those."""
    if name in FROM_THE_ROOT:
        text = (Path(app.srcdir).parent / f"{FROM_THE_ROOT[name]}.md").read_text("utf-8")
        source[0] = text.replace("](docs/", "](") + source[0]
    for in_the_repository, on_the_site in LINKS.items():
        source[0] = re.sub(rf"\]\({in_the_repository}\)", f"]({on_the_site})", source[0])


def hide_private_fields(app, what, name, value, options, signature, returns):
    """A result's fields are listed below its name, and users never make one themselves."""
    if what == "class" and any(
        f.startswith("_") for f in getattr(value, "__dataclass_fields__", ())
    ):
        return "", None
    return None


def setup(app):
    app.connect("source-read", link_within_the_site)
    app.connect("autodoc-process-signature", hide_private_fields)
