"""`fit`, `validate` and `test`."""

from argparse import Namespace

from ..request import read_request


def run(options: Namespace) -> None:
    """Check all that can be checked before Lightning is imported, and then hand the request to LightningCLI."""
    request = read_request(options.arguments)
    request.check_for_training()

    from ..lightning_cli import CommandLine

    CommandLine(request).execute()
