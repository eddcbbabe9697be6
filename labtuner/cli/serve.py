"""`labtuner serve` offers a study's rig to other processes, and `labtuner keys` makes the keys for it."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from threading import Event, Thread
from typing import TYPE_CHECKING, Annotated

import typer

from labtuner.cli.options import SetOption, StudyArgument
from labtuner.errors import InputError, LinkError, StudyError

if TYPE_CHECKING:
    from labtuner.rig import Rig, Server
    from labtuner.study import Study


def serve(
    study: StudyArgument,
    on: Annotated[str, typer.Option(metavar="URL", help="zmq://127.0.0.1:5555 or modbus://127.0.0.1:5020.")],
    rig: Annotated[
        str | None, typer.Option(metavar="URL", help="The rig to serve, or sim; by default the study's own.")
    ] = None,
    registers: Annotated[
        bool, typer.Option("--registers", help="Serve the simulated plant as bare Modbus registers.")
    ] = False,
    secret_key: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The server's CURVE key, where rig.secret_key is the OPC UA one."),
    ] = None,
    assignments: SetOption = None,
) -> None:
    """Offer a study's rig to a campaign in another process, until Ctrl-C."""
    from labtuner import plugins
    from labtuner.campaign.preflight import code_notice, preflight
    from labtuner.experiment.leftovers import announcing_server
    from labtuner.study.loading import load_study, parse_assignments
    from labtuner.system.interrupts import refusing_suspension, stopping_on_signals
    from labtuner.system.output import background_output

    overrides = parse_assignments(assignments or [])
    served = load_study(study, overrides, rig)
    if served.rig.is_manual:
        raise StudyError("rig.driver", "a manual rig has no link to serve; use labtuner ask", served.source)
    scheme, separator, _ = on.strip().lower().partition("://")
    if not separator:
        raise StudyError("--on", f"'{on}' is not a URL; write zmq://127.0.0.1:5555 or the like")
    plugins.require("servers", scheme, "--on")
    if registers and not scheme.startswith("modbus"):
        raise StudyError("--registers", "registers are served over Modbus; use --on modbus://127.0.0.1:5020")
    if registers and rig not in (None, "sim"):
        raise StudyError("--registers", "serves the simulated plant; leave out --rig")
    if notice := code_notice(served):
        typer.echo(notice)

    server: Server
    if registers:
        what = "the simulated plant as bare registers"
        server = plugins.load("tools", "register_server")(served, on)
    else:
        _refuse_serving_itself(served, on, named=rig is not None)
        inner = preflight(served)
        what = _describe(inner)
        if secret_key is not None:
            served = load_study(study, {**overrides, "rig.secret_key": str(secret_key.resolve())}, rig)
        server = plugins.load("servers", scheme, "--on")(served, inner, on)

    stop = Event()
    with (
        # A blocked terminal must never hold up a watchdog or a restore.
        background_output(),
        # A signal's handler runs in the main thread, which may hold the event's lock at that moment.
        stopping_on_signals(lambda: Thread(target=stop.set).start()),
        refusing_suspension(lambda: typer.echo("Ctrl-Z would stop the watchdog too. Use Ctrl-C.")),
        _messages_shown(),
        nullcontext() if registers else announcing_server(served, server.url),
    ):
        for warning in server.warnings:
            typer.echo(f"Warning: {warning}")
        typer.echo(f"Serving on {server.url}\nThe rig is {what}. Ctrl-C leaves it safe and stops.")
        server.serve(stop)
        typer.echo("Stopped.")


def keys(
    folder: Annotated[Path, typer.Argument(help="Where the keys are kept.")] = Path("keys"),
    clients: Annotated[
        list[str] | None, typer.Option("--client", metavar="NAME", help="A client to admit; may be repeated.")
    ] = None,
) -> None:
    """Make the CURVE keys that a ZeroMQ link needs beyond loopback, or add a client to them."""
    from labtuner import plugins

    names = clients or ["client"]
    for file in plugins.load("tools", "make_keys")(folder, names):
        typer.echo(f"Wrote {file}")
    where = folder.resolve().as_posix()
    typer.echo(
        f'\nOn the server, under [rig]:\n  secret_key = "{where}/server.key_secret"\n'
        f'  allowed_clients = "{where}/clients"\n'
        f"Move {names[0]}.key_secret to the client's computer, with a copy of server.key. Beside its study, "
        f'under [rig]:\n  secret_key = "{names[0]}.key_secret"\n  server_key = "server.key"'
    )


def _refuse_serving_itself(study: "Study", on: str, named: bool) -> None:
    """`named` says whether --rig was given. Without it, a ZeroMQ study would point back at this server."""
    same_address = (study.rig.url or "").lower() == on.strip().lower()
    if study.rig.driver != "sim" and (same_address or (study.rig.driver == "zmq" and not named)):
        raise InputError(
            f"the study's rig, {study.rig.url}, is where a campaign looks for this server; "
            "name what to serve with --rig sim or --rig URL"
        )


def _describe(rig: "Rig") -> str:
    """Words for the rig. Raises if it does not fit the study, but not if it is merely switched off."""
    try:
        info = rig.connect()
    except LinkError as error:
        return f"not reachable yet ({error})"
    finally:
        rig.close()
    return f"{'SIMULATED' if info.simulated else 'a REAL PLANT'}: {info.description}"


@contextmanager
def _messages_shown() -> Iterator[None]:
    """Inside, the servers' log messages are printed, each with its time."""
    logger = logging.getLogger("labtuner")
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
