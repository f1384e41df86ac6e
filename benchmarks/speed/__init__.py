"""Speed and memory, each beside its baseline in the same run. `--only` picks among the parts."""

from importlib import import_module

from benchmarks.options import Options

# Each is a module of this package with a function `run(options)`.
PARTS = ("detector", "dc", "edge", "storm", "scaling", "worker", "latency", "console")


def run(options: Options) -> None:
    for part in filter(options.wants, PARTS if options.reference is None else ()):
        import_module(f"{__name__}.{part}").run(options)
