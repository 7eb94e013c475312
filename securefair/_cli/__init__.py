"""The command line: flags in, calls out.

Command modules import the numerical libraries inside their functions, so `--help` answers at once.
"""

from importlib import import_module

import click

from securefair import __version__
from securefair._cli.running import Root

# Command name: the module that defines it, as `<name>_command`.
_COMMANDS = {
    "demo": "fitting",
    "assess": "assessing",
    "simulate": "fitting",
    "fit": "fitting",
    "draft": "project",
    "run": "project",
    "validate": "pricing",
    "price": "pricing",
    "report": "pricing",
    "export": "pricing",
    "plan": "planning",
    "estimate-noise": "planning",
    "randomize": "parties",
    "survey": "survey",
    "init": "parties",
    "trust": "parties",
    "distrust": "parties",
    "jobs": "parties",
    "audit": "parties",
    "ttp": "parties",
    "verifier": "parties",
    "backup": "parties",
    "restore": "parties",
    "passphrase": "parties",
    "replace-keys": "parties",
    "anonymize": "anonymity",
    "compare": "anonymity",
    "optimize": "commercial",
}


class _Commands(Root):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = import_module(f"securefair._cli.{_COMMANDS[cmd_name]}")
        return getattr(module, f"{cmd_name.replace('-', '_')}_command")


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="securefair")
@click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
@click.option("--debug", is_flag=True, help="Show the traceback of an error.")
def main(as_json: bool, debug: bool) -> None:
    """Discrimination-free insurance prices, fitted under encryption on randomized groups.

    Start with `securefair demo`.

    Exit codes: 0 done, 1 the work failed, 2 wrong usage or bad input, 3 waiting for another party.
    """
