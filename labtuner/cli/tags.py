"""`labtuner tags`: what a device has, for writing a study's [rig.tags]."""

from pathlib import Path
from typing import Annotated

import typer

from labtuner.cli.options import SetOption


def tags(
    url: Annotated[str, typer.Argument(metavar="URL", help="An OPC UA server or a Logix controller.")],
    parent: Annotated[str, typer.Argument(metavar="[NODE]", help="List what lies below this node.")] = "",
    pid: Annotated[
        list[str] | None,
        typer.Option(
            "--pid",
            metavar="NAME",
            help="Print a study for this Logix PID or PIDE. Repeat it for several loops.",
        ),
    ] = None,
    assignments: SetOption = None,
) -> None:
    """List a device's tags, or print the study for some of its PID blocks. Nothing is written."""
    import re
    import tomllib

    from labtuner.errors import InputError
    from labtuner.experiment.tag_finder import opened
    from labtuner.rig import BrowsableTags, TagsWithPids
    from labtuner.study.fields import validated
    from labtuner.study.loading import parse_assignments, with_overrides
    from labtuner.study.model import FORMAT
    from labtuner.study.named_loops import MOST_LOOPS, keys_for
    from labtuner.study.rig_section import RigSection

    stated = parse_assignments(assignments or [])
    blocks = pid or []
    # Each of several loops takes the name of its block, without the program's.
    loops = {re.sub(r"\W", "_", each.strip().rpartition(".")[2]) * (len(blocks) > 1): each for each in blocks}
    if not len(blocks) == len(loops) <= MOST_LOOPS:
        raise InputError(f"--pid: give at most {MOST_LOOPS} blocks, whose names differ")
    title = ", ".join(blocks) or None
    text = with_overrides(
        "", {"format": FORMAT, "name": title, "rig.driver": "tags", "rig.url": url, **stated}
    )
    rig = validated(RigSection, tomllib.loads(text).get("rig", {}), "rig")
    with opened(rig, Path()) as device:
        if loops:
            if not isinstance(device, TagsWithPids):
                raise InputError(f"--pid: only a Logix controller tells of its PID blocks, and {url} is none")
            of_each = [keys_for(loop, device.pid_keys(block)) for loop, block in loops.items()]
            keys = {key: value for each in of_each for key, value in each.items()}
            # The tags get a table of their own, with a line for each.
            places = {key: keys.pop(key) for key in list(keys) if key.startswith("rig.tags.")}
            text = with_overrides(f"{with_overrides(text, keys)}\n[rig.tags]\n", places | stated)
            typer.echo(text, nl=False)
            for loop in loops:
                table = f"loops.{loop}" if loop else "loop"
                if f"{table}.band" not in stated or not {f"{table}.step", f"{table}.master"} & stated.keys():
                    typer.echo(
                        f"Now add step and band to [{table}]: how far SP may move, and when PV trips.",
                        err=True,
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
