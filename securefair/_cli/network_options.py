"""The flags that put a neural network into the model."""

import functools
from collections.abc import Callable
from typing import Any

import click

from securefair._cli.options import COUNTS, stacked

_options = stacked(
    click.option("--network", is_flag=True, help="Fit a neural network for each group."),
    click.option(
        "--representation",
        is_flag=True,
        help="Fit the groups on the last hidden layer of a network that is trained without them.",
    ),
    click.option(
        "--hidden", type=COUNTS, metavar="N,N", help="The units of each layer. [default: 5,5,5]"
    ),
    click.option(
        "--network-seed",
        type=int,
        metavar="N",
        help="Fixes the starting weights and the held-out rows. [default: 0]",
    ),
)


def network_options(work: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags, and hand the command one argument, `network`: None without a network."""

    @functools.wraps(work)
    def gathered(
        network: bool,
        representation: bool,
        hidden: list[int] | None,
        network_seed: int | None,
        **flags: Any,
    ) -> Any:
        if network and representation:
            raise click.UsageError(
                "--network and --representation are two model classes. Pick one."
            )
        if not (network or representation):
            if hidden is not None or network_seed is not None:
                raise click.UsageError(
                    "--hidden and --network-seed need --network or --representation."
                )
            return work(network=None, **flags)

        from securefair._pricing.settings import NetworkSettings

        settings = NetworkSettings(hidden or [5, 5, 5], representation, network_seed or 0)
        return work(network=settings, **flags)

    return _options(gathered)
