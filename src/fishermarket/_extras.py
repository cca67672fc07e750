"""Late imports of optional dependencies."""

import importlib
from typing import Any


def install_hint(extra: str) -> str:
    """The command that installs one of this package's extras."""
    return f'pip install ".[{extra}]" in the fishermarket checkout'


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or raise an ImportError that says what to install for `purpose`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}, from the extra fishermarket[{extra}]: "
            f"run pip install {package}, or {install_hint(extra)}"
        ) from error
