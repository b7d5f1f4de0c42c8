"""Run a command: results to stdout, everything else to stderr."""

import gc
import io
import json
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from jaxsurv._cli.parser import build_parser
from jaxsurv._errors import InputError


def run() -> int:
    """The console script. Its process is short, and collecting JAX's objects only delays it."""
    gc.set_threshold(200_000)
    # The matrices here are tiny, and OpenBLAS's idle threads spin against XLA's.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    status = main()
    gc.freeze()
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 on success, 2 for bad input, and 130 if interrupted."""
    options = build_parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from jaxsurv._arrays.compiled import calls_through
        from jaxsurv._cli import cache, report

        kernels = cache.CompiledKernels(None if options.no_cache else cache.private_folder())
        command = import_module(f"jaxsurv._cli.{options.command.replace('-', '_')}")
        try:
            with report.warnings_to_stderr() as doubts, calls_through(kernels):
                made = report.build(command, options)
        except InputError as error:
            print(f"jaxsurv: error: {report.in_flags(str(error))}", file=sys.stderr)
            return 2
        if options.json:
            print(json.dumps(made.to_dict() | {"warnings": doubts}, indent=2, allow_nan=False))
        else:
            print(made.text())
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("jaxsurv: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader has gone, as with `| head`; keep the interpreter quiet at exit too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
