"""Tell the modules that a worker can import from those whose code must be sent to it."""

import functools
import site
import sys
import sysconfig
from importlib import machinery, metadata
from pathlib import Path
from types import ModuleType

_OUR_PACKAGES = ("mlmc_plugins", "hybrid_models")


def is_uninstalled(module: ModuleType) -> bool:
    """Return whether a module is the user's own source, such as a file beside a script.

    A library need not be in site-packages: the module systems of clusters put each in a folder of
    its own on PYTHONPATH.
    """
    file = getattr(module, "__file__", None) or ""
    package = module.__name__.partition(".")[0]
    usual = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    if not file.endswith(".py") or package in _OUR_PACKAGES or file.startswith(usual):
        return False
    return not (_has_machine_code(package) or _was_installed(Path(file)))


def _has_machine_code(package: str) -> bool:
    """Return whether the package has an extension module, in which case it cannot be sent."""
    parts = [
        module for name, module in sys.modules.copy().items() if name.startswith(f"{package}.")
    ]
    loaders = (getattr(module, "__loader__", None) for module in parts)
    return any(isinstance(loader, machinery.ExtensionFileLoader) for loader in loaders)


def _was_installed(file: Path) -> bool:
    folders = (Path(entry).absolute() for entry in sys.path)
    return any(file in _installed_files(folder) for folder in folders if folder in file.parents)


@functools.cache
def _installed_files(folder: Path) -> frozenset[Path]:
    """Return the files that installers have put in a folder.

    A checkout's egg-info has no RECORD, so the files of an editable install are left out.
    """
    packages = [p for p in metadata.distributions(path=[str(folder)]) if p.read_text("RECORD")]
    return frozenset(folder / file for package in packages for file in package.files or ())
