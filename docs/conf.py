"""Settings for Sphinx, which `make docs` runs to build the manual as a web site."""

import importlib
import inspect

import socpkit

PUBLIC_MODULES = [
    "socpkit",
    "socpkit.problems",
    "socpkit.measures",
    "socpkit.regressors",
    "socpkit.solvers",
    "socpkit.solvers.toolkit",
    "socpkit.testing",
]


def names_by_module() -> dict[str, dict[str, list[str]]]:
    """Sort the names in each public module's `__all__` into those that it documents and those that it links to.

    An object that two modules export, such as `Problem`, gets one page, under the first of them.
    """
    first_home: dict[int, str] = {}
    listing = {}
    for module_name in PUBLIC_MODULES:
        module = importlib.import_module(module_name)
        documented = []
        linked = []
        for name in module.__all__:
            member = getattr(module, name)
            if inspect.ismodule(member):
                continue
            if id(member) in first_home:
                linked.append(first_home[id(member)])
            else:
                first_home[id(member)] = f"{module_name}.{name}"
                documented.append(name)
        listing[module_name] = {"documented": documented, "linked": linked}
    return listing


project = "socpkit"
release = socpkit.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
templates_path = ["_templates"]

html_theme = "furo"
html_title = f"socpkit {release}"
html_show_copyright = False
html_copy_source = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4  # so that links to headings work as they do in plain Markdown

default_role = "code"  # docstrings put code between single backticks
autodoc_typehints = "none"  # the docstrings give the types, with their shapes
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autosummary_context = {"names_by_module": names_by_module()}
# On a file system that ignores case, the pages of `study` and `Study` would be one file.
autosummary_filename_map = {"socpkit.Study": "socpkit.Study-class", "socpkit.Sweep": "socpkit.Sweep-class"}
numpydoc_show_class_members = False  # autodoc lists them
