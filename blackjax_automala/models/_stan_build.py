"""Load a Stan program with stanli, and add the checks of Stan's that stanli lacks."""

import os
import re
import tempfile
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import import_extra
from . import _stan_files
from ._stan_source import Declaration, Source

# stanli drops generated quantities that it cannot run, and this one with them.
SENTINEL = "automala_has_generated_"
_DEFAULT_SEED = 1234  # BridgeStan's
_OTHER_ROUTE = (
    "If the program is valid for CmdStan, compile it with BridgeStan and pass that model: "
    "from_stan(bridgestan.StanModel(path, data, make_args=['STAN_THREADS=true']))."
)


class Program:
    """A program with its data, from which BridgeStan models are made."""

    def __init__(self, code_or_path: str | os.PathLike, data: Any) -> None:
        self._stanli = import_extra("stanli", "stan")
        import_extra("bridgestan", "stan")
        code, folder = _stan_files.read_program(code_or_path)
        self.source = Source(self._compiled_whole(code, folder))
        declared = self.source.declarations("data")
        words = set(re.findall(r"\w+", self.source.block("data")))
        self.data = _stan_files.usable(_stan_files.read_data(data), words)
        if re.search(r"\btuple\s*\(", self.source.bare):
            raise ValueError(
                f"stanli cannot run a program with tuples.\n{_OTHER_ROUTE}"
            )
        # Stan lets the data leave out a variable that has no elements.
        self._absent = [d.name for d in declared if d.sizes and d.name not in self.data]
        self._checks = (
            "".join(self._data_check(d) for d in declared if d.name in self.data),
            "".join(_assignment_checks(self.source)),
        )

    @property
    def is_random(self) -> bool:
        """Whether the transformed data, and so the posterior, depend on a seed."""
        return bool(re.search(r"_rng\s*\(", self.source.block("transformed data")))

    def load(self, seed: int | None = None, generates: bool = True) -> Any:
        mir = self._whole if generates else self._compile(None)
        data = _stan_files.to_json(self.data | {name: [] for name in self._absent})
        try:
            return self._stanli.bridgestan_model(
                mir=mir, data=data, seed=_DEFAULT_SEED if seed is None else seed
            )
        except RuntimeError as error:
            raise ValueError(self._explain(str(error))) from None

    @cached_property
    def _whole(self) -> str:
        generates = self.source.declarations("generated quantities")
        return self._compile(("", f"int {SENTINEL} = 0;" if generates else ""))

    def _compile(self, generated: tuple[str, str] | None) -> str:
        blocks = {"transformed data": self._checks, "generated quantities": generated}
        return self._stanli.stan_to_mir(self.source.rewritten(blocks))

    def _compiled_whole(self, code: str, folder: Path) -> str:
        """Let Stan judge the program as it was written, and then inline its includes."""
        included: dict[Path, str] = {}
        code = _stan_files.gather_includes(code, [folder], included)
        texts = {_stan_files.include_name(p, included): x for p, x in included.items()}
        with tempfile.TemporaryDirectory() as copies:
            for name, text in texts.items():
                Path(copies, name).write_bytes(text.encode())
            try:
                self._stanli.stan_to_mir(code, include_paths=copies)
            except RuntimeError as error:
                message = str(error).replace(copies + os.sep, "")
                raise ValueError(
                    f"Stan cannot compile the program.\n{message}"
                ) from None
        return _stan_files.with_includes(code, texts)

    def _data_check(self, declared: Declaration) -> str:
        """stanli compares only the number of elements, and would scramble them."""
        name, sizes = (
            declared.name,
            declared.sizes + ["2"] * ("complex" in declared.kind),
        )
        if isinstance(self.data[name], _stan_files.OneValue) and len(sizes) == 1:
            self.data[name] = _stan_files.read_data({name: [self.data[name]]})[name]
        try:
            shape = np.shape(self.data[name])
        except ValueError:
            raise ValueError(
                f"The data variable {name} has no shape: its rows differ in size."
            ) from None
        if 0 in shape and sizes:
            return ""
        wanted = f"with the sizes [{', '.join(sizes)}]" if sizes else "as a scalar"
        problem = (
            f"The data variable {name} has shape {shape}, but is declared {wanted}"
        )
        if len(shape) != len(sizes):
            raise ValueError(f"{problem}.")
        return _rejection(problem, list(map(str, shape)), sizes) if shape[1:] else ""

    def _explain(self, error: str) -> str:
        if absent := [name for name in self._absent if f"name={name};" in error]:
            return f"The data lack the variable {absent[0]}."
        if own := re.search("The (transformed )?data variable .*", error):
            return f"{own[0]}."
        error = error.replace("FnFatalError", "fatal_error")
        is_unsupported = re.search(
            "unsupported|not supported|cannot|unknown|MIR int", error
        )
        advice = f"\n{_OTHER_ROUTE}" if is_unsupported else ""
        return f"Stan cannot load the program with these data: {error}{advice}"


def _assignment_checks(source: Source) -> list[str]:
    """In transformed data, stanli lets a variable take the shape of what is assigned."""
    block = source.block("transformed data")
    changed = set(
        re.findall(r"(?:[;{})]|else)\s*(\w+)\s*(?:\[[^;=]*\])?\s*[-+*/]?=[^=]", block)
    )
    checks = []
    for name, kind, sizes in source.declarations("transformed data"):
        # A size is evaluated again at the block's end, so it must still be the same.
        words = set(re.findall(r"\w+", " ".join(sizes)))
        if sizes and not words & changed and not any(w.endswith("_rng") for w in words):
            # stanli's dims() differs from Stan's on vectors.
            found, wanted = [f"num_elements({name})"], [f"({') * ('.join(sizes)})"]
            if len(sizes) > 1:
                is_matrix = len(sizes) == 2 and re.search("matrix|cholesky", kind)
                found.append(f"{'rows' if is_matrix else 'size'}({name})")
                wanted.append(sizes[0])
            problem = (
                f"The transformed data variable {name} was assigned a value of another "
                f"shape than its declared sizes [{', '.join(sizes)}]"
            )
            checks.append(
                f"if (num_elements({name}) > 0) {_rejection(problem, found, wanted)}"
            )
    return checks


def _rejection(problem: str, found: list[str], sizes: list[str]) -> str:
    differs = " || ".join(f"{a} != ({b})" for a, b in zip(found, sizes, strict=True))
    return f'if ({differs}) reject("{problem}");'
