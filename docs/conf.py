"""The manual as a site. From the repository's root: sphinx-build -W -j 2 -c docs . build/manual"""

import hashlib
import os
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "docs" / "_site"))

project = "bayes-models"
extensions = ["myst_nb", "sphinx.ext.autodoc", "numpydoc", "pages", "functions"]

# The source is the whole repository, so that every relative link works both there and on the site.
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/api/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 3
highlight_language = "text"
smartquotes = False  # the docstrings quote values that users copy

# A page runs again when its examples change, or the library does. The notebooks show their committed output.
_source = sorted(path for package in ("mle_reference", "bayes_models") for path in (ROOT / package).rglob("*.py"))
_digest = hashlib.sha256(b"".join(path.read_bytes() for path in _source)).hexdigest()[:12]
nb_execution_mode = "cache"
nb_execution_cache_path = str(ROOT / "build" / "examples" / _digest)
nb_execution_excludepatterns = ["*.ipynb"]
nb_execution_in_temp = True
nb_execution_timeout = 600
nb_execution_show_tb = True
nb_merge_streams = True
nb_output_stderr = "remove"  # lines of progress
os.environ["PYTHONSTARTUP"] = str(ROOT / "docs" / "_site" / "startup.py")

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = project
templates_path = ["_site/templates"]
html_static_path = ["_site/static"]
html_css_files = ["manual.css"]
html_sidebars = {"**": ["contents"]}
html_show_sourcelink = False
html_show_copyright = False
html_theme_options = {"navbar_center": [], "show_toc_level": 2, "navigation_depth": 1}
