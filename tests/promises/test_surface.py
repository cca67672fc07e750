"""A program written against a release keeps working: nothing recorded may go or change."""

import doctest
import inspect
import json
from pathlib import Path

import pytest
import released

import fishermarket as fm


@pytest.fixture(
    params=sorted(Path(__file__).parent.glob("*/surface.json")), ids=lambda p: p.parent.name
)
def surface(request):
    return json.loads(request.param.read_text())


def assert_kept(old, new):
    assert not {key: lost for key in old if (lost := set(old[key]) - set(new[key]))}


def test_names_and_attributes(surface):
    statuses = [f"{status.name}={status.value}" for status in fm.Status]
    assert_kept(surface["names"], {"all": fm.__all__, "statuses": statuses})
    assert_kept(surface["attributes"], released.signatures()[1])


def test_every_old_call_means_the_same(surface):
    calls = released.signatures()[0]
    for name, old in surface["calls"].items():
        positional = [p for p in old if p[1] != "KEYWORD_ONLY"]
        assert calls[name][: len(positional)] == positional, name
        assert all(parameter in calls[name] for parameter in old), name
        required = [p for p in calls[name] if p[2] == repr(inspect.Parameter.empty)]
        assert all(parameter in old for parameter in required), name


def test_flags(surface):
    assert_kept(surface["flags"], released.flags())


def test_json_keys(surface):
    assert_kept(surface["keys"], released.json_keys())


def test_the_examples_of_public_methods_run():
    """doctest passes over these, since their classes name the package as their module."""
    classes = [value for value in vars(fm).values() if inspect.isclass(value)]
    methods = [m for kind in classes for _, m in inspect.getmembers(kind, inspect.isroutine)]
    ours = {
        m.__qualname__: m for m in methods if "fishermarket" in str(getattr(m, "__module__", ""))
    }
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for name, method in ours.items():
        runner.run(parser.get_doctest(method.__doc__ or "", vars(fm).copy(), name, None, None))
    assert runner.tries
    assert not runner.failures
