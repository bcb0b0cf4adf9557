"""Every argument and flag that a message names exists where the message is raised.

A message may name another function's option if it names that function, as in "read_table's
skip=" or "Calibrate with groups=". A flag goes in brackets after its argument, and a command
that lacks it leaves the brackets out.
"""

import inspect
import re
from functools import cache

import pytest

import jaxpsy as jp
from jaxpsy.api.programme.settings import IN_PLACE_OF
from jaxpsy.cli.flags_named import BRACKETED
from tests.arguments import public, reach

ARGUMENT = re.compile(r"(?<![\w=<>!.-])([a-z][a-z_0-9]*|D)=(?!=)")
FLAG = re.compile(r"(?<![\w-])--[a-zA-Z][\w-]*")
OWNER = re.compile(r"(\w+)(?:'s |\(| (?:again )?with )|jaxpsy ([\w-]+)")

# Code that runs only for an option, and so never in a function that lacks it.
ONLY_FOR = {
    "api.bank.likelihood_bands Likelihoods.warn": "weights",
    "api.bank.sum_scores _of_sufficient_sums": "method",
    "api.calibration.constraints": "hold",
    "api.forms.conversion equated_table": "equated",
    "api.forms.marking": "zero",
    "api.review.answers Answers.check_source": "weights",
    "api.review.dif dif": "min_class",
    "api.review.dif_design Design._degrees_of_freedom": "cluster",
    "api.calibration.design require_common_items": "differ",
    "api.calibration.design with_copies": "differ",
    "api.calibration.fixed_groups": "fixed",
    "api.calibration.flags _report_mixed_metrics": "fixed",
    "api.calibration.setup _constrain_loadings": "dimensions",
    "api.calibration.specification Specification.without": "fixed",
    "api.calibration.structure": "dimensions",
    "api.calibration.testlets": "testlets",
    "api.calibration.setup _check_rating_scales": "items",
    "api.calibration.setup tiled_items": "items",
    "api.responses.fixed_codings": "fixed",
    "api.responses.for_calibration": "items",
    "api.responses.doubts warn_of_sampling_weights": "weights",
    "api.sample.replicate_checks": "replicate_weights",
    "api.sample.replicates": "replicate_weights",
    "api.sample.single_clusters": "cluster",
    "api.sample.design _units": "cluster",
    "api.review.sampling as_fitted": "weights",
    "api.thurstonian.parameters from_parameters": "pairs",
}
# Code that runs only when it is called itself, though a name like its own is used elsewhere.
ONLY_ITSELF = {
    "api.bank.plots plot_bank": "Bank.plot",
    "api.bank.reporting_scale Scale.__post_init__": "Scale",
    "api.sample.replicates Replicates.__post_init__": "Replicates",
    "api.bank.scorer Scorer.__call__": "Scorer",
    "api.bands.results Band.lines": "Band.lines",
    "api.review.dif_result DIF.curves": "DIF.curves",
}
# Texts that only look like advice on jaxpsy's arguments.
OTHERS = (
    "</",  # HTML
    "reset_index(drop=True)",
    "Stopping(max_steps=",
    "read it as text with dtype=str",
    # It needs replicate weights and one of the others, so all three exist.
    "Replicate weights already hold",
)


def places(key):
    module, _, name = key.partition(" ")
    found = {at for at in reach.places() if at[0] == f"jaxpsy.{module}" and name in ("", at[1])}
    assert found, f"{key} is no longer in the source."
    return found


def flags_of(command):
    return {flag for one in command.params for flag in (*one.opts, *one.secondary_opts)}


def options_elsewhere(text):
    """The arguments and flags of the functions and commands that a message names."""
    found = set()
    for function, command in OWNER.findall(text):
        for name in (function, function.lower(), f"Bank.{function}"):
            if name in public.functions():
                found.update(public.arguments(public.functions()[name]))
        if command in public.commands():
            found |= flags_of(public.commands()[command])
    return found


def unknown_arguments(text, own):
    if any(other in text for other in OTHERS):
        return set()
    named = ARGUMENT.findall(text)
    # One that begins with an argument is about the value that was given for it.
    if named and named[0] not in own and re.match(rf"{named[0]}=", text):
        return set()
    return set(named) - own - options_elsewhere(text)


def unknown_flags(text, own):
    return set(FLAG.findall(BRACKETED.sub("", text))) - own - options_elsewhere(text)


def messages(name, function, own):
    stop = set()
    for key, option in ONLY_FOR.items():
        stop |= set() if option in own else places(key)
    for key, owner in ONLY_ITSELF.items():
        stop |= set() if name == owner else places(key)
    return reach.texts(reach.reached(function, stop))


@cache
def of_command(name):
    command = public.commands()[name]
    return messages(name, inspect.unwrap(command.callback), {one.name for one in command.params})


def report(faults):
    lines = {}
    for name, (module, place), text, unknown in faults:
        lines.setdefault(f"{module} {place}: {text!r} names {sorted(unknown)}", []).append(name)
    return "\n".join(f"{line}, unlike {', '.join(names)}" for line, names in sorted(lines.items()))


def test_functions_have_the_arguments_that_their_messages_name():
    faults = []
    for name, function in public.functions().items():
        own = set(public.arguments(function))
        own |= set(IN_PLACE_OF) if function is jp.run else set()  # it names its file's keys
        for place, text in messages(name, function, own):
            if unknown := unknown_arguments(text, own):
                faults.append((name, place, text, unknown))
    assert not faults, report(faults)


def test_commands_have_the_flags_that_their_messages_name():
    faults = []
    for name, command in public.commands().items():
        for place, text in of_command(name):
            if " " in text and (unknown := unknown_flags(text, flags_of(command))):
                faults.append((name, place, text, unknown))
    assert not faults, report(faults)


def test_every_flag_and_argument_in_the_source_exists_somewhere():
    """This covers the methods of results, and the flags in brackets."""
    known = {
        "--help",
        "--version",
        *(f for one in public.commands().values() for f in flags_of(one)),
    }
    known |= {name for one in public.functions().values() for name in public.arguments(one)}
    known |= reach.parameters_of_public_methods()

    def named(place, text):
        # A command's own texts have values such as a=q2,q3.
        plain = place[0].startswith("jaxpsy.cli") or any(other in text for other in OTHERS)
        return {*FLAG.findall(text), *(() if plain else ARGUMENT.findall(text))}

    faults = [
        ("any", place, text, unknown)
        for place, text in reach.texts(reach.places())
        if " " in text and (unknown := named(place, text) - known)
    ]
    assert not faults, report(faults)


def test_the_check_sees_advice_that_cannot_be_followed():
    found = [text for _, text in messages("score", jp.score, set())]
    assert any("give missing= (--missing)" in text for text in found)
    assert unknown_arguments("Give them as sampling_weights=.", {"weights"}) == {"sampling_weights"}
    assert unknown_arguments("Give read_table's skip= or shape=.", set()) == {"shape"}
    assert unknown_flags("Give --skip, or D= (--D).", {"--id"}) == {"--skip"}


@pytest.mark.parametrize(("command", "named"), [("score", True), ("scale", False)])
def test_a_command_names_only_its_own_flags(cli, tmp_path, command, named):
    (ragged := tmp_path / "ragged.csv").write_text("item,a,b\nq1,1,0\nq2,1,0,5\nq3,1,0\n")
    jp.Bank([jp.Item("a", "2PL", {"a": 1, "b": 0})]).save(bank := tmp_path / "bank.json")
    run = cli(command, *([bank, ragged] if named else [ragged]))
    assert "read_table's delimiter=" in run.err
    assert ("(--delimiter)" in run.err) == named


def test_advice_on_a_fixed_banks_D_can_be_followed(cli, tmp_path):
    """calibrate's own --D is for the new items."""
    (bare := tmp_path / "bare.csv").write_text("item,a,b\nitem1,1,-2\nitem2,1,-1\n")
    jp.datasets.lsat7().to_csv(answers := tmp_path / "answers.csv", index=False)
    assert "(--D of jaxpsy convert)" in cli("calibrate", answers, "--fixed", bare, "--D", 1).err
    cli("convert", bare, "--D", 1, "-o", bank := tmp_path / "bank.json")
    assert cli("calibrate", answers, "--fixed", bank).code == 0
