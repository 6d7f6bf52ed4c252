"""Root finding on JAX, with the nonlinear Kaczmarz methods of Ding, Wang and Zou."""

from . import compat, problems
from ._compare import compare
from ._continuation.branch import Branch
from ._continuation.door import continuation
from ._fixed_point import fixed_point
from ._least_squares import least_squares
from ._pattern import jacobian_pattern
from ._run import Run
from ._solution import ConvergenceWarning, History, Solution, SolveError, Status
from ._solve import solve, start
from .methods._auto import Auto
from .methods._averaged import ABNK, ABNK2, ABNKAm, ABNKm
from .methods._levenberg_marquardt import LevenbergMarquardt
from .methods._newton import Newton
from .methods._projected import MRBNK, RBCNK
from .methods._rows import MRNK, NGRK, NK, NRK, NURK, NGRKm
from .methods._spectral import Spectral

__version__ = "0.3.0"

__all__ = [
    "ABNK",
    "ABNK2",
    "MRBNK",
    "MRNK",
    "NGRK",
    "NK",
    "NRK",
    "NURK",
    "RBCNK",
    "ABNKAm",
    "ABNKm",
    "Auto",
    "Branch",
    "ConvergenceWarning",
    "History",
    "LevenbergMarquardt",
    "NGRKm",
    "Newton",
    "Run",
    "Solution",
    "SolveError",
    "Spectral",
    "Status",
    "compare",
    "compat",
    "continuation",
    "fixed_point",
    "jacobian_pattern",
    "least_squares",
    "problems",
    "solve",
    "start",
]
