"""Sphinx's settings. `make docs` builds the manual."""

import sys
from pathlib import Path

import adamodel

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "adamodel"
version = release = adamodel.__version__
extensions = ["atom_table"]
exclude_patterns = ["_build"]
html_theme = "alabaster"
html_theme_options = {"page_width": "1200px", "description": "Convex models, solved by adaptive proximal methods"}
html_show_copyright = False
