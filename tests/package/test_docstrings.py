"""Every public name explains its arguments and what it returns, and its example runs."""

import doctest
import inspect
import re

import pytest
from surface import PRIVATE_CONSTRUCTORS

import tomoqml as tq

NAMES = [name for name in tq.__all__ if name != "__version__"]


def with_its_methods(value):
    """A function, or a class and then the public methods that it defines."""
    members = vars(value) if inspect.isclass(value) else {}
    names = [name for name in members if name[0] != "_" or name == "__call__"]
    return [value, *filter(inspect.isroutine, (getattr(value, name, None) for name in names))]


@pytest.mark.parametrize("name", NAMES)
def test_examples(name, tmp_path, monkeypatch):
    """The examples of a class's methods go on from the example of the class."""
    monkeypatch.chdir(tmp_path)
    variables, runner = {}, doctest.DocTestRunner()
    for each in with_its_methods(getattr(tq, name)):
        test = doctest.DocTestParser().get_doctest(each.__doc__, variables, each.__name__, None, 0)
        assert test.examples, f"{each.__qualname__} has no example"
        assert not runner.run(test, clear_globs=False).failed
        variables = test.globs


@pytest.mark.parametrize(
    "name", [name for name in NAMES if name not in ("InputError", "AnalysisWarning")]
)
def test_arguments_and_returns_are_explained(name):
    for each in with_its_methods(getattr(tq, name)):
        if each not in PRIVATE_CONSTRUCTORS:
            text, signature = inspect.getdoc(each), inspect.signature(each)
            explained = re.findall(r"^    \**(\w+)(?: \(.*\))?: ", text, re.M)
            assert set(signature.parameters) - {"self", *explained} == set()
            returns = inspect.isroutine(each) and signature.return_annotation != "None"
            assert ("\nReturns:\n" in text) == returns


@pytest.mark.parametrize(
    "name", [name for name in NAMES if name not in ("InputError", "AnalysisWarning")]
)
def test_help_opens_with_a_signature_that_can_be_read(name):
    assert len(str(inspect.signature(getattr(tq, name)))) < 480
