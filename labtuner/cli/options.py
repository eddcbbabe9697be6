"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

StudyArgument = Annotated[
    str, typer.Argument(metavar="STUDY", help="A study file, or the name of an example such as cstr.")
]
LogArgument = Annotated[Path, typer.Argument(metavar="LOG", help="A campaign's log.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="K=V", help="Override a key of the study, such as search.budget=15."),
]
RigOption = Annotated[
    str | None, typer.Option("--rig", metavar="URL", help="Use this rig: sim, zmq://127.0.0.1:5555, ...")
]
YesOption = Annotated[bool, typer.Option("--yes", help="Agree to the question asked before the first write.")]
ContextOption = Annotated[
    list[str] | None,
    typer.Option("--context", metavar="NAME=VALUE", help="Part of the context, such as assay=96.5."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]
