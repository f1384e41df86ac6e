"""Runs each of the locator's kernels beside its compiled twin, and holds the two equal."""

from collections import Counter
from dataclasses import fields, is_dataclass
from importlib import import_module

import numpy as np

from processors.compiling import twins


def assert_alike(fast, plain, where):
    if is_dataclass(plain):
        for field in fields(plain):
            assert_alike(getattr(fast, field.name), getattr(plain, field.name), f"{where}.{field.name}")
    elif isinstance(plain, dict):
        assert fast.keys() == plain.keys(), where
        for key in plain:
            assert_alike(fast[key], plain[key], f"{where}[{key}]")
    elif isinstance(plain, tuple | list):
        for index, pair in enumerate(zip(fast, plain, strict=True)):
            assert_alike(*pair, f"{where}[{index}]")
    elif np.asarray(plain).dtype.kind in "fc":
        assert np.shape(fast) == np.shape(plain), where
        largest = np.abs(plain, where=np.isfinite(plain), out=np.zeros(np.shape(plain))).max(initial=0)
        np.testing.assert_allclose(fast, plain, rtol=1e-7, atol=1e-9 * (1 + largest), err_msg=where)
    else:
        assert np.array_equal(fast, plain), where


def compare_twins(monkeypatch, exactly=False):
    """From here on. Gives the calls by kernel, and the disagreements: a solver would contain an error."""
    calls, disagreements = Counter(), []

    def both(plain, module, name, _):
        def run(*args, **kwargs):
            calls[name] += 1
            expected = plain(*args, **kwargs)
            try:
                fast = getattr(import_module(module), name)(*args, **kwargs)
                assert_alike(fast, expected, name)
                assert not exactly or np.array_equal(fast, expected)
            except Exception as error:
                disagreements.append(f"{name}: {error!r}")
            return expected

        return run

    monkeypatch.setattr(twins, "_chosen", both)
    return calls, disagreements
