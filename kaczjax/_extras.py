"""Import an optional dependency, or say which extra provides it."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}. Install it, or install kaczjax with the extra kaczjax[{extra}]."
        ) from error
