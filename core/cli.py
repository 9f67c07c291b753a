"""The `ndnweave` command. A role is imported only when its command runs."""

import gc
import io
import logging
import os
import sys
from importlib import import_module

import click

from ndnweave.daemon.logs import JsonLines
from ndnweave.errors import BadInput, Failure, cause_of
from ndnweave.trust.bearer import redacted

_COMMANDS = {
    "broker": "control.broker",
    "cached": "operator.cached",
    "controller": "controller.command",
    "deploy": "deploy.command",
    "drive": "testbed.experiments.driver",
    "experiments": "controller.figures.experiments",
    "fetch": "client.command",
    "gateway": "client.gateway.command",
    "keygen": "trust.keys",
    "ls": "client.folders.ls",
    "pin": "operator.pin:pin",
    "plan": "controller.planner.command",
    "prefetch": "operator.pin:prefetch",
    "purge": "operator.purge",
    "router": "router.command",
    "server": "server.command",
    "simulate": "testbed.simulation.command",
    "site": "deploy.supervisor.command",
    "status": "control.status",
    "testbed": "testbed.command",
    "token": "deploy.token",
    "unpin": "operator.pin:unpin",
}


class _LazyGroup(click.Group):
    """The commands, each imported only when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        gc.disable()  # what imports make is never garbage, so it need never be scanned
        module, _, name = _COMMANDS[cmd_name].partition(":")
        command: click.Command = getattr(import_module(f"ndnweave.{module}"), name or "command")
        gc.freeze()
        gc.set_threshold(50_000)  # packets are many and brief, and make no cycles
        gc.enable()
        # After freeing one large block, glibc keeps twice that much for reuse. Otherwise it gives
        # each batch of packets back to the kernel, and pays page faults for the next.
        bytes(4 << 20)
        return command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="ndnweave")
def _ndnweave() -> None:
    """An NDN content network whose routers cache network-coded chunks by plan."""


def main() -> None:
    """Run a command. The exit status is 0 when done, 1 on failure and 2 on bad input."""
    for stream in ("stdin", "stdout", "stderr"):
        if getattr(sys, stream) is None:  # closed; a socket must not get its number
            mode = os.O_WRONLY if stream == "stderr" else os.O_RDONLY
            null = os.open(os.devnull, mode)
            setattr(sys, stream, os.fdopen(null, "r" if stream == "stdin" else "w"))
    if isinstance(getattr(sys.stdout, "buffer", None), io.RawIOBase):
        # Under PYTHONUNBUFFERED, what a short write to a pipe leaves over would be lost.
        sys.stdout = os.fdopen(sys.stdout.fileno(), "w", 1, sys.stdout.encoding, closefd=False)
    # Our matrices are sparse. OpenBLAS's threads would only spin, for 0.2 s of CPU at each start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        _ndnweave(prog_name="ndnweave")
    except BadInput as error:
        _leave(str(error), 2)
    except Failure as error:
        _leave(str(error), 1)
    except OSError as error:
        _leave(f"{error.filename}: {cause_of(error)}" if error.filename else cause_of(error), 1)


def _leave(message: str, status: int) -> None:
    line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in redacted(message))
    if any(isinstance(handler.formatter, JsonLines) for handler in logging.root.handlers):
        logging.getLogger("ndnweave").critical(line)
    else:
        click.echo(f"ndnweave: {line}", err=True)
    sys.exit(status)
