"""Compiles CUDA C with NVRTC, and reads the machine code that comes of it. No GPU is needed."""

import ctypes
import functools
import importlib.metadata
import re
import subprocess
import tempfile
from typing import NamedTuple

import pytest


def _installed(package, prefix):
    try:
        files = importlib.metadata.files(package)
    except importlib.metadata.PackageNotFoundError:
        pytest.skip(f"{package} is not installed")
    return next(str(file.locate()) for file in files if file.name.startswith(prefix))


@functools.cache
def compiled(code, flags, architecture):
    """The binary, and the log with the assembler's report on each kernel."""
    ctypes.CDLL(_installed("nvidia-cuda-nvrtc", "libnvrtc-builtins.so"))
    nvrtc = ctypes.CDLL(_installed("nvidia-cuda-nvrtc", "libnvrtc.so"))
    program, size = ctypes.c_void_p(), ctypes.c_size_t()
    assert nvrtc.nvrtcCreateProgram(ctypes.byref(program), code.encode(), b"k.cu", 0, 0, 0) == 0
    flags = (*flags, "-ftz=true", f"--gpu-architecture={architecture}", "--ptxas-options=-v")
    options = (ctypes.c_char_p * len(flags))(*map(str.encode, flags))
    status = nvrtc.nvrtcCompileProgram(program, len(flags), options)
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    nvrtc.nvrtcGetProgramLog(program, log := ctypes.create_string_buffer(size.value))
    assert status == 0, log.value.decode()
    nvrtc.nvrtcGetCUBINSize(program, ctypes.byref(size))
    nvrtc.nvrtcGetCUBIN(program, binary := ctypes.create_string_buffer(size.value))
    return binary.raw, log.value.decode()


def local_bytes(log):
    """For each function, the bytes of its stack frame, which holds whatever it spills."""
    found = re.findall(r"Function properties for (\w+)\s[^\n]*?(\d+) bytes stack frame", log)
    return {name: int(size) for name, size in found}


class Loop(NamedTuple):
    instructions: int
    #: Bytes that a pass loads from device memory, and those that it loads before it uses any.
    loaded: int
    in_flight: int


def listings(binary):
    """Each kernel's instructions, as text."""
    with tempfile.NamedTemporaryFile() as file:
        file.write(binary)
        file.flush()
        tool = _installed("nvidia-cuda-nvdisasm", "nvdisasm")
        text = subprocess.check_output([tool, "-c", file.name], text=True)
    return dict(re.findall(r"^\.text\.(\w+):(.*?)(?=^\.text\.|\Z)", text, re.M | re.S))


def loops(binary):
    """For each kernel, its innermost loops that load from device memory, in order."""
    found = {}
    for name, body in listings(binary).items():
        spans = []
        for label in re.finditer(r"^(\.L_x_\d+):", body, re.M):
            back = re.compile(rf"@!?U?P\d +BRA (?:\S+, )?`\({label[1]}\) *;").search(
                body, label.end()
            )
            if back and re.search(r" LDG?\.E(?!\S*STRONG)", body[label.end() : back.end()]):
                spans.append((label.end(), back.end()))
        inner = [(a, b) for a, b in spans if not any(a < c and d < b for c, d in spans)]
        found[name] = [_loop(body[a:b]) for a, b in inner]
    return found


def _loop(text):
    lines = re.findall(r"/\*\w{4}\*/\s+(?:@\S+ )?(\S+)([^;]*);", text)
    pending, loaded, in_flight = set(), 0, None
    for operation, operands in lines:
        registers = [int(number) for number in re.findall(r"\bR(\d+)", operands)]
        if in_flight is None and pending.intersection(registers):
            in_flight = loaded
        if re.match(r"LDG?\.E", operation):
            size = 16 if ".128" in operation else 8 if ".64" in operation else 4
            pending.update(range(registers[0], registers[0] + size // 4))
            loaded += size
    return Loop(len(lines), loaded, loaded if in_flight is None else in_flight)
