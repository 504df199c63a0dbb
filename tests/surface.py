"""List the public names, signatures, flags and JSON keys. Run it to print them."""

import argparse
import inspect
import json

from launching import run_gofd

import gofd_mpi as gofd
from gofd_mpi.cli import make_parser
from gofd_mpi.planning.options import Options

#: Made by the package, not by users.
RESULTS = ("Eigenpairs", "Report", "Solution")


def signature(function):
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters))


def python_names():
    mesh = gofd.shapes.interval(0.5)
    with gofd.Solver(mesh, 0.5) as solver:
        u = solver.solve()
    instances = {"Mesh": mesh, "Solver": solver, "Solution": u, "Report": u.report}
    instances["Eigenpairs"] = gofd.Eigenpairs(None, (), u.report)
    for name in gofd.__all__:
        value = getattr(gofd, name)
        if name == "shapes":
            yield from (f"shapes.{n}{signature(getattr(value, n))}" for n in value.__all__)
        elif inspect.isclass(value) and issubclass(value, Exception):
            yield f"{name}({', '.join(base.__name__ for base in value.__bases__)})"
        else:
            yield name + (signature(value) if callable(value) and name not in RESULTS else "")
        for member in dir(instances.get(name)):
            method = getattr(value, member, None)
            if name in instances and (member == "__call__" or not member.startswith("_")):
                yield f"{name}.{member}{signature(method) if callable(method) else ''}"
    yield f"options{signature(Options)}"


def commands(parser=None):
    """Yield every parser that has no subcommands."""
    parser = parser or make_parser()
    groups = [a for a in parser._actions if isinstance(a, argparse._SubParsersAction)]
    if not groups:
        yield parser
    for group in groups:
        for child in group.choices.values():
            yield from commands(child)


def flags():
    for parser in commands():
        for action in parser._actions:
            choices = f" {'|'.join(map(str, action.choices))}" if action.choices else ""
            yield from (f"{parser.prog} {flag}{choices}" for flag in action.option_strings)


def json_keys():
    for command in (["solve", "interval", "--s", 0.5], ["info", "interval"], ["check"]):
        for key, value in json.loads(run_gofd(*command, "--json").stdout).items():
            yield f"{command[0]} key {key}"
            if isinstance(value, dict):
                yield from (f"{command[0]} key {key}.{inner}" for inner in value)


def public_surface():
    return [*python_names(), *flags(), *json_keys()]


if __name__ == "__main__":
    print(*public_surface(), sep="\n")
