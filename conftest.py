"""The names that the examples in isopt's docstrings take for granted."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt


@pytest.fixture(autouse=True, scope="session")
def _doctest_names(doctest_namespace):
    doctest_namespace.update(np=np, cp=cp, stats=stats, isopt=isopt)
