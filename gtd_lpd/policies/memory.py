"""Which policies may be asked about many episodes at once.

Batching interleaves the calls of many episodes, which would confuse a policy that has memory.
Stepping singly is always right, so whatever is not recognised here counts as having memory.
"""

from __future__ import annotations

import builtins
import dis
import math
import random
import re
import sys
import warnings
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.policies.actor import Actor, BatchActor
from gtd_lpd.policies.generators import package
from gtd_lpd.policies.seeding import Streams, seed_quickly
from gtd_lpd.policies.tensors import is_distribution, without_tensors

REPLAYED = 64  # observations; memory that alters one answer in ten is then all but sure to show

_CONSTANTS = {bool, bytes, complex, float, int, range, slice, str, type(None)}
# Draws have the same distribution in any order, so a generator, or a space, is no memory.
_GENERATORS = {np.random.Generator, np.random.RandomState, random.Random}
_SAMPLING = {"action_space", "single_action_space", "sample"}  # all that may be done with an env
_ARITHMETIC = {"math", "numpy", "random", "torch"}
_MODELS = {"catboost", "d3rlpy", "lightgbm", "onnxruntime", "sb3_contrib", "sklearn"}
_MODELS |= {"stable_baselines3", "xgboost"}
# Names by which code gets at state that it does not name, or sets a generator's.
_ESCAPES = {"delattr", "eval", "exec", "getattr", "globals", "input", "open", "setattr"}
_ESCAPES |= {"type", "vars", "bit_generator", "manual_seed", "seed", "set_state", "setstate"}
_ESCAPES |= {"PythonOp", "SetAttr", "_set_item"}  # TorchScript's
# Methods, functions and keywords that change a container, an array or a model in place.
_MUTATORS = {*dir(list), *dir(dict), *dir(set), "move_to_end"}
_MUTATORS -= {*dir(tuple), *dir(MappingProxyType), *dir(frozenset)}
_MUTATORS |= {"at", "copyto", "fill", "fill_diagonal", "itemset", "out", "partition", "place"}
_MUTATORS |= {"put", "put_along_axis", "putmask", "resize", "setfield", "shuffle"}
_MUTATORS |= {"fit", "learn", "load_state_dict", "partial_fit", "register_buffer", "train"}
# Methods that make, show or compare an object, and play no part in its answers.
_HOUSEKEEPING = {"__init__", "__post_init__", "__repr__", "__eq__", "__setattr__", "__delattr__"}


def is_memoryless(actor: Actor) -> bool:
    """Whether a policy is known to have no memory. It is not called.

    Tables and library models have none, and a batch policy with no `reset` is taken at its word.
    Other code must reach only constants, NumPy, `math` and data that it has no way to change.
    """
    if actor.reset is not None:
        return False
    return actor.trusted or isinstance(actor, BatchActor) or _Reach().is_read_only(actor.code)


def order_matters(actor: Actor, obs: NDArray[Any]) -> bool:
    """Ask about a few of `obs` in two orders, with the same draws, and say if any answer differs.

    A policy that does have memory will remember these calls.
    """
    if actor.trusted:
        return False
    obs = obs[:: max(1, len(obs) // REPLAYED)][:REPLAYED]
    shuffled = np.random.default_rng(0).permutation(len(obs)).tolist()
    with Streams(0).seeding(policy=actor) as generators, warnings.catch_warnings(action="ignore"):

        def answer(row: int) -> str:
            for offset, generator in enumerate(generators):
                seed_quickly(generator, offset * REPLAYED + row)
            return _answer(actor, next(actor.layout.points(obs[[row]])))

        answers = [answer(row) for row in range(len(obs))]
        return any(answer(row) != answers[row] for row in shuffled)


def _answer(actor: Actor, point: Any) -> str:
    """Return an answer as text. An error is an answer too: it may or may not depend on order."""
    actor.restart([0])  # the state that a recurrent model hands back is kept apart for it
    try:
        return repr(_plain(without_tensors(actor.one(point))))
    except Exception as error:
        return type(error).__name__


def _plain(answer: Any) -> Any:
    if is_distribution(answer):
        names = [name for name in answer.arg_constraints if name in vars(answer)]
        # One that is made of others has no parameters of its own.
        return _plain(without_tensors([vars(answer)[name] for name in names] or answer.sample()))
    if isinstance(answer, Mapping):
        return {key: _plain(part) for key, part in answer.items()}
    if isinstance(answer, tuple | list):
        return [_plain(part) for part in answer]
    return np.asarray(answer).tolist()


class _Unknown(Exception):
    """Something was reached that could keep a record of calls."""


class _Reach:
    """A walk over all that a policy's code can get at.

    No attempt is made to tell what a write goes to. If any data that can be changed is in reach,
    then no code in reach may change anything in place, even an array of its own.
    """

    def __init__(self) -> None:
        self._holds_data = self._holds_env = self._assigns_in_place = False
        self._names: set[str] = set()  # of the attributes, library functions and keywords used

    def is_read_only(self, root: Any) -> bool:
        waiting, seen = [root], {}
        try:
            while waiting:
                thing = waiting.pop()
                if type(thing) not in _CONSTANTS and id(thing) not in seen:
                    seen[id(thing)] = thing  # kept alive, or its id could be reused
                    waiting.extend(self._parts(thing))
        except (_Unknown, ValueError):  # the second for a closure's variable that is not yet set
            return False
        names = self._names - {"__call__"}
        if names & _ESCAPES or any(name.startswith("__") for name in names):
            return False
        if self._holds_env and not names <= _SAMPLING:
            return False
        # Torch's methods that work in place end in an underscore.
        mutates = names & _MUTATORS or any(name.endswith("_") for name in names)
        return not (self._holds_data and (self._assigns_in_place or mutates))

    def _parts(self, thing: Any) -> Iterable[Any]:
        from gymnasium import Env, Space
        from gymnasium.vector import VectorEnv

        kind = type(thing)
        if kind in (tuple, frozenset):
            return thing
        if kind in _GENERATORS or (issubclass(kind, Space) and package(kind) == "gymnasium"):
            return ()
        if issubclass(kind, Env | VectorEnv):
            self._holds_env = True
            return ()
        if issubclass(kind, np.number | np.bool_ | np.dtype):
            return ()
        if (items := _contents(thing)) is not None:
            self._holds_data = True
            return items
        if _is_arithmetic(thing):
            self._names.add(getattr(thing, "__name__", ""))
            return ()
        if kind is partial:
            self._names.update(thing.keywords)
            return thing.func, thing.args, *thing.keywords.values()
        if kind is FunctionType:
            return self._function_parts(thing)
        if kind in (MethodType, type(len)):
            self._names.add(thing.__name__)
            own = kind is MethodType and _contents(thing.__self__) is None
            return (thing.__self__, thing.__func__) if own else (thing.__self__,)
        if kind is staticmethod:
            return (thing.__func__,)
        if issubclass(kind, getattr(sys.modules.get("torch.jit"), "ScriptModule", ())):
            return self._script_parts(thing)
        return _object_parts(thing)

    def _script_parts(self, script: Any) -> Iterable[Any]:
        """TorchScript has no Python code, but its graphs name every operation."""
        self._holds_data = True
        for method in script._c._method_names():
            graph = str(script._c._get_method(method).inlined_graph)
            self._names |= {*re.findall(r"(?:aten|prim)::(\w+)", graph)} - {"add"}  # not a set's
        return script.children()

    def _function_parts(self, function: FunctionType) -> Iterator[Any]:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        if function.__globals__.get("__name__", "").partition(".")[0] in ("gtd_lpd", "torch"):
            # An adapter or a decorator, which only passes calls on.
            wrapped = vars(function).get("__wrapped__")
            yield from [wrapped] if wrapped else filter(callable, cells)
            return
        yield from (*cells, function.__defaults__, *(function.__kwdefaults__ or {}).values())
        yield from vars(function).values()
        for name in self._globals_read(function.__code__, function.__code__.co_freevars):
            yield function.__globals__.get(name, vars(builtins).get(name))

    def _globals_read(self, code: CodeType, captured: tuple[str, ...]) -> Iterator[str]:
        """Go through code. A store of any kind that is not listed here is taken to be memory."""
        for step in dis.get_instructions(code):
            operation = step.opname
            if any(word in operation for word in ("STORE", "DELETE", "IMPORT")):
                if operation.endswith(("_SUBSCR", "_SLICE")):
                    self._assigns_in_place = True
                elif not ("FAST" in operation or "DEREF" in operation) or step.argval in captured:
                    raise _Unknown
            elif operation.startswith("BINARY") and step.argrepr.endswith("="):
                self._assigns_in_place = True
            elif operation.endswith(("_ATTR", "_METHOD")):
                self._names.add(step.argval)
            elif step.opcode in dis.hasname and step.argval.isidentifier():  # else pytest's own
                yield step.argval
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                yield from self._globals_read(constant, captured)
            elif isinstance(constant, tuple) and "out" in constant:  # the keywords of a call
                self._names.add("out")


def _contents(thing: Any) -> Iterable[Any] | None:
    """Return the objects in a container, an array or a library's model; None for anything else."""
    kind = type(thing)
    if kind in (list, set):
        return thing
    if kind in (dict, OrderedDict):
        return thing.values()
    if kind is np.ndarray:
        return thing.flat if thing.dtype == object else ()
    is_tensor = issubclass(kind, getattr(sys.modules.get("torch"), "Tensor", ()))
    is_model = package(kind) in _MODELS and (hasattr(kind, "predict") or hasattr(kind, "run"))
    return () if is_tensor or is_model else None


def _is_arithmetic(thing: Any) -> bool:
    """Whether this is a module of `_ARITHMETIC`, one of its functions or classes, or a builtin."""
    if issubclass(type(thing), ModuleType):
        return thing.__name__.partition(".")[0] in _ARITHMETIC
    if not callable(thing):
        return False
    name, homes = getattr(thing, "__name__", ""), [builtins, math, np, np.random, random]
    if package(thing) in _ARITHMETIC:
        homes.append(sys.modules.get(thing.__module__, builtins))
    return any(vars(home).get(name) is thing for home in homes)


def _object_parts(thing: Any) -> Iterator[Any]:
    """Yield the attributes and methods of an object of the user's, or of a torch module."""
    kind = type(thing)
    is_network = issubclass(kind, getattr(sys.modules.get("torch.nn"), "Module", ()))
    for base in kind.__mro__[:-1]:
        if is_network and package(base) == "torch":
            continue
        if package(base) in _ARITHMETIC or package(base) in sys.stdlib_module_names:
            raise _Unknown
        for name, member in vars(base).items():
            if name not in _HOUSEKEEPING and (callable(member) or not name.startswith("__")):
                yield member
    yield from getattr(thing, "__dict__", {}).values()
