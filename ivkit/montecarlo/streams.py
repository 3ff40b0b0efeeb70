"""Give each replication its own randomness, also where a task does not use what it is given."""

import contextlib
import copyreg
import hashlib
import pickle
import pkgutil
import random
import sys
from collections.abc import Callable, Iterator, Sequence
from types import SimpleNamespace
from typing import Any, TypeVar

import cloudpickle
import numpy as np
from numpy.random import bit_generator

from . import workers

T = TypeVar("T")
_KINDS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_NAMES = ("numpy.random:normal.__self__", "random:gauss.__self__")  # of the global generators
_NUMPY, _PYTHON = map(pkgutil.resolve_name, _NAMES)


def run(task: Callable[[np.random.Generator], T], entropy: int, span: range) -> list[T]:
    """The replications in `span`, as if the global generators were seeded anew for each.

    Seeding them takes longer than all else here, so it is done only if the task proves to use
    them. That shows in the first replication; if it shows later, the span is run again.
    """

    def one(rep: int, seeded: bool) -> T:
        if seeded:
            _seed_globals(entropy, rep)
        return task(np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(rep,))))

    with _borrowed_globals():
        _seed_globals(entropy, span[0])
        before = states([_NUMPY, _PYTHON])
        first = one(span[0], False)
        if len(span) > 1 and states([_NUMPY, _PYTHON]) == before:
            rest = [one(rep, False) for rep in span[1:]]
            if states([_NUMPY, _PYTHON]) == before:
                return [first, *rest]
        return [first, *(one(rep, True) for rep in span[1:])]


def generators_in(task: Any) -> list[Any]:
    """The generators that a task holds or names, which a worker would get copies of."""
    found = []

    class Finder(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, _KINDS):
                found.append(item)
                return tuple, ()
            return super().reducer_override(item)

    with contextlib.suppress(Exception):  # what cannot be pickled never reaches a worker
        Finder(SimpleNamespace(write=id), 5, buffer_callback=lambda _: None).dump(task)
    return found


def private(generators: Sequence[Any]) -> list[Any]:
    """These and those at the top of the user's modules, less the two that `run` seeds."""
    shared = (vars(sys.modules[name]).values() for name in workers.own_modules())
    found = [*generators, *(x for values in shared for x in list(values) if type(x) in _KINDS)]
    return [x for x in found if x not in (_NUMPY, _PYTHON) and type(x) is not random.SystemRandom]


def states(generators: Sequence[Any]) -> list[Any]:
    """Something that changes when one of them is drawn from."""
    return [x.getstate() if isinstance(x, random.Random) else _state(x) for x in generators]


@contextlib.contextmanager
def globals_by_name() -> Iterator[None]:
    """A task that holds a global generator, as SciPy's distributions do, gets the worker's."""

    def reduce(generator: Any) -> Any:
        if generator not in (_NUMPY, _PYTHON):
            return generator.__reduce__()
        return pkgutil.resolve_name, (_NAMES[generator is _PYTHON],)

    table: Any = copyreg.dispatch_table
    added = {type(_NUMPY), type(_PYTHON)} - table.keys()
    table.update(dict.fromkeys(added, reduce))
    try:
        yield
    finally:
        for kind in added:
            del table[kind]


def _state(generator: Any) -> bytes:
    if isinstance(generator, np.random.RandomState):
        return pickle.dumps(generator.get_state(legacy=False))
    source = getattr(generator, "bit_generator", generator)
    return pickle.dumps([source.state, getattr(source.seed_seq, "n_children_spawned", 0)])


def _seed_globals(entropy: int, rep: int) -> None:
    digest = hashlib.sha256(f"{entropy} {rep}".encode()).digest()
    _PYTHON.seed(int.from_bytes(digest[:16]))
    _NUMPY.seed(np.frombuffer(digest[16:], "<u4"))


@contextlib.contextmanager
def _borrowed_globals() -> Iterator[None]:
    """Hand them back as they were. Meanwhile `default_rng()` takes its seed from Python's."""
    source: Any = bit_generator
    numpy, python, fresh = _NUMPY.get_state(legacy=False), _PYTHON.getstate(), source.randbits
    source.randbits = _PYTHON.getrandbits
    try:
        yield
    finally:
        source.randbits = fresh
        _NUMPY.set_state(numpy)
        _PYTHON.setstate(python)
