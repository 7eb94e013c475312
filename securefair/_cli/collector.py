"""Moved."""

from securefair._cli.parties import randomize_command

__all__ = ["randomize_command"]
