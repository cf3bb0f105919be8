import re
from pathlib import Path

import sylvest
from sylvest.io.kernels import compiled


def test_a_kernel_runs_where_numba_finds_no_folder_for_its_cache():
    names = {}
    exec(compile("def twice(x): return 2 * x", "/no/such/folder/kernel.py", "exec"), names)
    assert compiled()(names["twice"])(21) == 42


def test_every_kernel_goes_through_the_one_decorator():
    sources = Path(sylvest.__file__).parent.rglob("*.py")
    uses = re.compile(r"^\s*(import|from) numba", re.MULTILINE)
    assert [path.name for path in sources if uses.search(path.read_text("utf-8"))] == ["kernels.py"]
