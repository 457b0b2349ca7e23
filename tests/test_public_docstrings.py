"""Every public name, method and property has a docstring of its own."""

import ast
import inspect
from functools import cached_property

import pytest

import radar_pipeline
from radar_pipeline import methods, tracking
from radar_pipeline.core.rows import Rows
from radar_pipeline.solver.chain import Solution

EXPORTED = [getattr(package, name) for package in (radar_pipeline, methods, tracking) for name in package.__all__]
PUBLIC = [*EXPORTED, Rows, Solution]


def undocumented(public):
    """Return the names that lack a docstring, among a function or a class and its public methods and properties."""
    # Dataclasses and named tuples make up a `__doc__`, so only the source tells whether one was written.
    (definition,) = ast.parse(inspect.getsource(public)).body
    missing = [] if ast.get_docstring(definition) else [public.__name__]
    if not inspect.isclass(public):
        return missing
    for owner in public.__mro__:
        if not owner.__module__.startswith("radar_pipeline"):
            continue
        for name, member in vars(owner).items():
            if isinstance(member, classmethod | staticmethod):
                member = member.__func__
            is_code = inspect.isfunction(member) or isinstance(member, property | cached_property)
            if is_code and not name.startswith("_") and not member.__doc__:
                missing.append(f"{owner.__name__}.{name}")
    return missing


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_a_public_name_and_its_members_have_docstrings(public):
    assert undocumented(public) == []
