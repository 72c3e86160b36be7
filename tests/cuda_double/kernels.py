"""`cupy.RawModule`, built with g++. It checks a launch as strictly as a device would, or more."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from .array import GPU, ndarray


class RawModule:
    def __init__(self, *, code, options):
        with tempfile.TemporaryDirectory() as folder:
            source, built = Path(folder, "kernels.cu"), Path(folder, "kernels.so")
            source.write_text(code)
            host = Path(__file__).with_name("host.cpp")
            flags = ["-O2", "-shared", "-fPIC", f'-DKERNELS="{source}"', *options]
            subprocess.run(["g++", *flags, host, "-o", built], check=True)
            self.library = ctypes.PyDLL(str(built))

    def get_function(self, name):
        types = getattr(self.library, f"{name}_types")
        types.restype = ctypes.c_char_p

        def launch(grid, block, arguments, *, shared_mem=0):
            (blocks,), (threads,) = grid, block
            assert 0 < blocks < 2**31 and 0 < threads <= 1024 and shared_mem <= 48 * 1024
            assert list(map(_type, arguments)) == types().decode().split()
            values = [_value(argument) for argument in arguments]
            pointers = (ctypes.c_void_p * len(values))(*(v.ctypes.data for v in values))
            GPU.launches.append((name, blocks))
            run = getattr(self.library, f"{name}_launch")
            assert run(blocks, threads, shared_mem, pointers) == 0

        return launch


def _type(argument):
    if isinstance(argument, ndarray):
        assert argument.values.flags.c_contiguous  # a kernel sees no strides
        return f"{argument.dtype}*"
    assert isinstance(argument, np.generic)
    return str(argument.dtype)


def _value(argument):
    if isinstance(argument, ndarray):
        return np.array(argument.values.ctypes.data, np.uintp)
    return np.array(argument)
