"""Flags that all daemons have: a configuration file, the form of the log, and monitoring."""

import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from ndnweave.daemon import logs
from ndnweave.errors import BadInput
from ndnweave.scenario.text import read_text

F = TypeVar("F", bound=Callable[..., Any])


def _read_defaults(context: click.Context, _option: click.Parameter, path: Path | None) -> None:
    """Each key is a flag or an argument, without its dashes. The command line wins."""
    if path is None:
        return
    try:
        table = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise BadInput(f"{path}: {error}") from None
    known = {p.opts[0].removeprefix("--"): p for p in context.command.params if p.name != "config"}
    context.default_map = {}
    for key, value in table.items():
        if (parameter := known.get(key.replace("_", "-"))) is None:
            raise BadInput(f"{path}: unknown key {key!r}; there are {', '.join(known)}")
        values = _as_text([value] if parameter.multiple and isinstance(value, str) else value)
        try:
            if isinstance(value, dict) or isinstance(values, list) != parameter.multiple:
                cause = "it must be a list" if parameter.multiple else "it takes one value"
                raise click.BadParameter(cause)
            if parameter.nargs > 1 and not all(isinstance(part, list) for part in values):
                raise click.BadParameter(f"it must be a list of lists, each {parameter.metavar}")
            parameter.type_cast_value(context, values)
        except click.BadParameter as error:
            raise BadInput(f"{path}: {key}: {error.message}") from None
        context.default_map[str(parameter.name)] = values


def _as_text(value: Any) -> Any:
    return list(map(_as_text, value)) if isinstance(value, list) else str(value)


def daemon_options(command: F) -> F:
    log_format = click.option(
        "--log-format",
        type=click.Choice(["text", "json"]),
        default="text",
        expose_value=False,
        callback=lambda _context, _option, form: logs.set_up(form),
        help="With json, one object for each line.",
    )
    config = click.option(
        "--config",
        metavar="FILE",
        type=click.Path(path_type=Path),
        is_eager=True,
        expose_value=False,
        callback=_read_defaults,
        help="TOML, with a key for any flag or argument.",
    )
    return config(log_format(command))


metrics_option = click.option(
    "--metrics", metavar="[HOST:]PORT", help="Serve /metrics for Prometheus, and /health."
)
policy_option = click.option(
    "--policy", type=click.Path(path_type=Path), help="What is private or revoked, from `deploy`."
)
