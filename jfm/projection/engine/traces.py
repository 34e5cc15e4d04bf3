"""Trace and compile each program once: among threads, and on disk beside JAX's compiled ones."""

import functools
import hashlib
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.dtypes import canonicalize_dtype
from jaxtyping import PyTree

from jfm.cache import once
from jfm.errors import InputError
from jfm.io.atomic import atomic_path
from jfm.models.fusion import compiler_options
from jfm.projection.custom import has_user_code
from jfm.projection.engine.devices import cores

_SUFFIX = ".traced"
_MOST_PROGRAMS = 32


@functools.cache
def _code() -> str:
    """What changes with any code that can be traced."""
    root = Path(__file__).parents[2]
    files = sorted(
        path for part in ("models", "projection", "inference") for path in (root / part).rglob("*.py")
    )
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in files))
    return f"{digest.hexdigest()} {jax.__version__} {jax.default_backend()}"


def _stored(path: Path) -> jax.export.Exported | None:
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return jax.export.deserialize(bytearray(content[32:]))
    return None


def compiled_once(
    function: Callable[..., PyTree], meanwhile: Callable[[PyTree], object] | None = None
) -> Callable[..., PyTree]:
    """`jax.jit` with the projection's options, except that threads which come together compile once.

    While it compiles, a spare core gives the shapes of its result to `meanwhile`.
    """
    lock, programs = threading.Lock(), dict[Any, Callable[..., PyTree]]()

    def call(*arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        if compiled := programs.get(key := (structure, *(getattr(x, "shape", None) for x in leaves))):
            return compiled(*arguments)
        with lock:
            if key in programs:
                return programs[key](*arguments)
            compiled = jax.jit(functools.partial(function), compiler_options=compiler_options())
            with ThreadPoolExecutor(1) as pool:
                spare = meanwhile and cores() > 1 and pool.submit(meanwhile, compiled.eval_shape(*arguments))
                result = compiled(*arguments)
            if spare:
                spare.result()
            # Each run of a user's code has programs of its own, which must not pile up.
            if len(programs) >= _MOST_PROGRAMS:
                del programs[next(iter(programs))]
            programs[key] = compiled
        return result

    return call


def traced_once(function: Callable[..., PyTree], name: str) -> Callable[..., PyTree]:
    """`function`, compiled. It must return plain containers, and `name` must say all that it closes over.

    Where compiled code is kept, and there is one device, a later process finds it without tracing again.
    A user's code is traced every time, since an edit to it would go unnoticed.
    """
    plain = compiled_once(function)

    @once
    def compiled(folder: str, structure: Any, shapes: tuple[Any, ...]) -> Callable[..., PyTree]:
        key = hashlib.sha256(f"{_code()} {name} {structure} {shapes}".encode()).hexdigest()
        if (program := _stored(path := Path(folder) / f"{key}{_SUFFIX}")) is None:
            flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
            program = jax.export.export(flat)(*(jax.ShapeDtypeStruct(*each) for each in shapes))
            content = program.serialize()
            with suppress(OSError, InputError), atomic_path(path) as scratch:
                scratch.write_bytes(hashlib.sha256(content).digest() + content)
        return compiled_once(program.call)

    def call(*arguments: PyTree) -> PyTree:
        folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
        if not folder or "://" in folder or jax.local_device_count() > 1 or has_user_code(arguments):
            return plain(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple((np.shape(x), canonicalize_dtype(getattr(x, "dtype", type(x)))) for x in leaves)
        return compiled(folder, structure, shapes)(*leaves)

    return call
