"""Solvers for a Newton-type step. F itself checks their answers, so they are quick, not sure."""

from .balancing import Balanced, IfEven
from .direct import BalancedElimination, Elimination, Svd
from .interface import Answer, StepSolver, Task
from .iterative import CGLS, BiCGStab, BiCGStabThenCGLS
from .structured import Factored, WhileCheaper

__all__ = [
    "CGLS",
    "Answer",
    "Balanced",
    "BalancedElimination",
    "BiCGStab",
    "BiCGStabThenCGLS",
    "Elimination",
    "Factored",
    "IfEven",
    "StepSolver",
    "Svd",
    "Task",
    "WhileCheaper",
]
