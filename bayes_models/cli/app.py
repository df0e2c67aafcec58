"""The tree of commands, built from the tables of options: each command has a subcommand for each family."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from bayes_models.cli import options as o
from bayes_models.options.option import Family, Option
from mle_reference.progress import watched

# Each command: what it does, its own options, and its outputs.
_COMMANDS: dict[str, tuple[str, Sequence[Option], Sequence[Option]]] = {
    "fit": ("Fit a model by its classical estimator.", o.FIT_INTERVALS, (*o.PAPER, o.ANALYSIS, o.SAVE, o.KEEP_LABELS)),
    "check": (
        "Fit a model both ways, and compare.",
        (*o.CHECK, *o.FIT_INTERVALS),
        (o.REPORT, o.SAVE, o.SAVE_POSTERIOR, o.KEEP_LABELS),
    ),
    "bootstrap": (
        "Bootstrap intervals, or a likelihood-ratio test.",
        (o.RESAMPLE, o.INTERVAL, o.LEVEL, o.NULL, *o.RUNS),
        (),
    ),
    "power": (
        "Simulate a study's power, from a pilot's data or a planned table.",
        (*o.POWER, *o.PLAN, o.TARGET, *o.RUNS),
        (o.PLOT,),
    ),
    "calibrate": ("Simulate how often the intervals cover on this design.", (*o.CALIBRATE, *o.RUNS), (o.PLOT,)),
    "sbc": ("Check the sampler by simulation-based calibration.", (o.DRAWS, o.PRIOR, *o.RUNS), (o.PLOT,)),
}
_HELP = """Regression models, each fitted by its classical estimator and as a PyMC graph, and cross-checked.

Start with: bayes-models demo

Exit status: 0 for a converged fit or agreement, 1 otherwise, 2 for unusable input."""


class _Sectioned(TyperCommand):
    """Help with its forty options under headings."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.params:
            usage, text = parameter.get_help_record(ctx) or ("", "")
            heading = getattr(parameter, "rich_help_panel", None) or "Arguments"
            sections.setdefault(heading, []).append((usage, text.removesuffix("[required]")))
        for heading, rows in sections.items():
            with formatter.section(heading):
                formatter.write_dl(rows)


def application(arguments: Sequence[str]) -> typer.Typer:
    """The program. Only a command that ``arguments`` name gets its options, which take a while to set up."""
    app = _group(_HELP)
    app.callback()(_main_options)
    family = _argument("family", f"One of {', '.join(o.FAMILIES)}.", str, default="ordinal")
    panels: dict[str, Sequence[Option]] = {"Check": (o.DRAWS, o.SEED, o.PROGRESS), "Output": (o.JSON, o.REPORT)}
    app.command("demo", help="Cross-check a model on bundled data.")(_command("demo", [family], panels))
    for name, (purpose, _, _) in _COMMANDS.items():
        group = _group(f"{purpose}\n\nbayes-models {name} FAMILY FILE FORMULA", subcommand_metavar="FAMILY ...")
        app.add_typer(group, name=name)
        for key, options in o.FAMILIES.items() if name in arguments else ():
            panels = _panels(name, key) if key in arguments else {}
            command = _command(name, _positional(options), panels, family=key)
            group.command(key, help=options.help, cls=_Sectioned)(command)
    return app


def _positional(family: Family) -> list[inspect.Parameter]:
    several = family.several_formulas
    formula = f"Such as '{family.example}'{', or one for each count' if several else ''}."
    file = _argument("file", "CSV, Excel, SPSS, Stata, SAS, R or Parquet; - for standard input.", str)
    return [file, _argument("formula", formula, list[str] if several else str)]


def _panels(command: str, family: str) -> dict[str, Sequence[Option]]:
    """A command's options for one family, under the headings of its help."""
    _, own, outputs = _COMMANDS[command]
    if family in ("ordinal", "binomial"):
        outputs = [option for option in outputs if option is not o.ANALYSIS]
    return {
        "Model": o.FAMILIES[family].model,
        "Estimator": () if command == "sbc" else o.FAMILIES[family].fit,
        command.title(): own,
        "Further tables": (*o.TABLES, *o.TABLE_SETTINGS) if command in ("fit", "check") else (),
        "Output": (o.JSON, o.EXPORT, *outputs),
        "Reading the file": o.READING,
    }


def _group(help: str, **settings: Any) -> typer.Typer:
    return typer.Typer(
        help=help,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # rich takes longer to import than all the rest of --help
        context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 110},
        **settings,
    )


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"bayes-models {version('bayes-models')}")
        raise typer.Exit


def _main_options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """The options before a command."""


def _argument(name: str, help: str, kind: Any, default: Any = inspect.Parameter.empty) -> inspect.Parameter:
    return _parameter(name, kind, typer.Argument(help=help, metavar=name.upper()), default)


def _parameter(name: str, kind: Any, info: Any, default: Any) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, info])


def _command(
    name: str, positional: list[inspect.Parameter], panels: Mapping[str, Sequence[Option]], **fixed: str
) -> Callable[..., None]:
    """A function with the signature from which typer makes the command."""

    def command(**given: Any) -> None:
        run = getattr(import_module("bayes_models.cli.commands"), name)
        with watched(name, shown=False) if given.get("progress") is False else nullcontext():
            raise typer.Exit(run(given | fixed | {"command": name}))

    parameters = list(positional)
    for panel, members in panels.items():
        for option in members:
            info = typer.Option(
                option.flag, help=option.help, metavar=option.metavar or None, rich_help_panel=panel, show_default=False
            )
            parameters.append(_parameter(option.name, option.kind | None, info, None))
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command
