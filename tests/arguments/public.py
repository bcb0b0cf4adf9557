"""The public functions and commands, found from the package itself."""

import inspect
from functools import cache

import typer

import jaxpsy as jp
from jaxpsy.api.bank.plots import plot_bank
from jaxpsy.api.results import Result
from jaxpsy.cli.app import app

# Other results are only ever made by the package.
_RESULTS_THAT_USERS_MAKE = (jp.Bank, jp.AdaptiveTest, jp.Form)
_RECORDS = (jp.AdaptiveState, jp.thurstonian.Simulation, BaseException)
_PASSED_ON = {jp.Bank.plot: plot_bank, jp.link_chain: jp.link}


@cache
def functions():
    """By their names under `jaxpsy`, with the classes that users call and the methods of a bank."""
    found = {name: getattr(jp, name) for name in jp.__all__}
    found |= {
        f"thurstonian.{name}": getattr(jp.thurstonian, name) for name in jp.thurstonian.__all__
    }
    methods = inspect.getmembers(jp.Bank, inspect.isroutine)
    found |= {f"Bank.{name}": method for name, method in methods if not name.startswith("_")}
    return {
        name: one for name, one in found.items() if callable(one) and not _is_made_for_users(one)
    }


def _is_made_for_users(one):
    if not inspect.isclass(one) or one in _RESULTS_THAT_USERS_MAKE:
        return False
    return issubclass(one, (Result, *_RECORDS))


def arguments(function):
    """Their names, with those that `**options` stands for."""
    parameters = inspect.signature(function).parameters
    names = [name for name in parameters if name != "self" and not name.startswith("_")]
    if function in _PASSED_ON:
        further = inspect.signature(_PASSED_ON[function]).parameters.values()
        names = names[:-1] + [one.name for one in further if one.kind is one.KEYWORD_ONLY]
    return list(dict.fromkeys(names))


@cache
def commands():
    def within(group, prefix):
        for name, command in group.commands.items():
            if hasattr(command, "commands"):
                yield from within(command, f"{prefix}{name} ")
            else:
                yield prefix + name, command

    return dict(within(typer.main.get_command(app), ""))
