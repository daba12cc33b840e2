import importlib.util
import os
import subprocess
import sys

import numpy as np
import pytest

from stores import harm

MODULE = """
from ulfd.compiling import compiled

@compiled
def doubled(value):
    return 2.0 * value
"""


@pytest.mark.parametrize("how", ["cut", "empty", "flipped"])
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_compiled_and_written_again(tmp_path, monkeypatch, suffix, how):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (source := tmp_path / "kernel.py").write_text(MODULE)

    def is_from_cache():
        specification = importlib.util.spec_from_file_location("kernel", source)
        monkeypatch.setitem(sys.modules, "kernel", module := importlib.util.module_from_spec(specification))
        specification.loader.exec_module(module)
        assert module.doubled(1.5) == 3
        return bool(module.doubled.stats.cache_hits)

    assert [is_from_cache(), is_from_cache()] == [False, True]
    harm(next(tmp_path.rglob(f"*.{suffix}")), how, np.random.default_rng(0))
    assert [is_from_cache(), is_from_cache()] == [False, True]


ALLOCATING_SCRIPT = """
import sys
import numpy as np
from ulfd.compiling import compiled

@compiled
def plus_one(values):
    result = np.empty(1)
    result[0] = values[0] + 1
    return result

print(plus_one(np.ones(1))[0], "numba.np.linalg" in sys.modules)
"""


def test_a_new_process_runs_cached_code_without_loading_the_compiler(tmp_path):
    (script := tmp_path / "script.py").write_text(ALLOCATING_SCRIPT)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    outputs = [subprocess.check_output([sys.executable, script], env=environment, text=True) for _ in range(2)]
    assert outputs == ["2.0 True\n", "2.0 False\n"]
