"""`labtuner tags`: what a device has, for writing a study's [rig.tags]."""

from pathlib import Path
from typing import Annotated

import typer

from labtuner.cli.options import SetOption


def tags(
    url: Annotated[str, typer.Argument(metavar="URL", help="An OPC UA server or a Logix controller.")],
    parent: Annotated[str, typer.Argument(metavar="[NODE]", help="List what lies below this node.")] = "",
    pid: Annotated[
        str | None,
        typer.Option("--pid", metavar="NAME", help="Print a study for the Logix PID or PIDE of this name."),
    ] = None,
    assignments: SetOption = None,
) -> None:
    """List a device's tags, or print the study for one of its PID blocks. Nothing is written."""
    import tomllib

    from labtuner.errors import InputError
    from labtuner.experiment.tag_finder import opened
    from labtuner.rig import BrowsableTags, TagsWithPids
    from labtuner.study.fields import validated
    from labtuner.study.loading import parse_assignments, with_overrides
    from labtuner.study.model import FORMAT
    from labtuner.study.rig_section import RigSection

    stated = parse_assignments(assignments or [])
    text = with_overrides("", {"format": FORMAT, "name": pid, "rig.driver": "tags", "rig.url": url, **stated})
    rig = validated(RigSection, tomllib.loads(text).get("rig", {}), "rig")
    with opened(rig, Path()) as device:
        if pid is not None:
            if not isinstance(device, TagsWithPids):
                raise InputError(f"--pid: only a Logix controller tells of its PID blocks, and {url} is none")
            keys = device.pid_keys(pid)
            # The tags get a table of their own, with a line for each.
            places = {key: keys.pop(key) for key in list(keys) if key.startswith("rig.tags.")}
            text = with_overrides(f"{with_overrides(text, keys)}\n[rig.tags]\n", places | stated)
            typer.echo(text, nl=False)
            if not {"loop.step", "loop.band"} <= stated.keys():
                typer.echo(
                    "Now add step and band to [loop]: how far SP may move, and when PV trips.", err=True
                )
            return
        if not isinstance(device, BrowsableTags):
            raise InputError(
                f"{url}: this link has no list of tags; take the addresses from the PLC's project"
            )
        entries = device.browse(parent)
    if not entries:
        typer.echo(f"Nothing is listed below {parent or 'the top'}.")
    type_width = max((len(each.type) for each in entries), default=0)
    for each in entries:
        name = "" if each.node.endswith(each.name) else f"   ({each.name})"
        typer.echo(f"{each.kind:6}   {each.type:{type_width}}   {each.node}{name}")
