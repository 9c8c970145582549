"""The `jaxtree` command."""

from __future__ import annotations

import argparse
import gc
import os
import sys
import threading
import traceback
from collections.abc import Sequence

import jaxtree


def _parser() -> argparse.ArgumentParser:
    from jaxtree.cli import (
        _bench,
        _calibrate,
        _converge,
        _exercise,
        _explain,
        _iv,
        _price,
        _read,
        _risk,
        _show,
    )
    from jaxtree.cli._options import Parser

    parser = Parser(prog="jaxtree", description="Price options on binomial and trinomial lattices.")
    parser.add_argument("--version", action="version", version=f"jaxtree {jaxtree.__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for module in (
        _price,
        _iv,
        _calibrate,
        _risk,
        _exercise,
        _explain,
        _read,
        _show,
        _converge,
        _bench,
    ):
        about = module.__doc__ or ""
        name = module.__name__.rpartition("._")[2]
        command = commands.add_parser(name, help=about.splitlines()[0], description=about)
        module.describe(command)
        command.set_defaults(run=module.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. 0: done. 1: done, but some rows or the fit failed. 2: nothing was done."""
    from jaxtree.cli import _signals
    from jaxtree.cli._options import files_of
    from jaxtree.cli._runtime import runtime
    from jaxtree.cli._terminal import say
    from jaxtree.io.formats._outputs import refuse_clashes

    options = _parser().parse_args(arguments)
    is_own_process = arguments is None and threading.current_thread() is threading.main_thread()
    if is_own_process:
        _signals.end_on_signals()
        # Tracing makes many objects, and each collection would visit all that was imported.
        gc.freeze()
        gc.set_threshold(50_000)
    try:
        with runtime(options):
            refuse_clashes(*files_of(options))
            return options.run(options)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, MemoryError) as error:
        say("jaxtree: " + " ".join((str(error) or "there is not enough memory").split()))
        return 2
    except Exception:  # 1 would promise that the output was written
        say(f"{traceback.format_exc()}jaxtree: this is a fault of ours; please report it")
        return 2
    except KeyboardInterrupt:
        if is_own_process:
            _signals.end_now()
        say("jaxtree: interrupted")
        return _signals.INTERRUPTED
