"""The gtd-lpd command."""

from gtd_lpd.cli.commands import main

__all__ = ["main"]
