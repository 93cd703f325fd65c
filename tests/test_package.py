import subprocess
import sys

import jaxident as ji


def test_importing_loads_no_heavy_library_and_changes_no_setting():
    heavy = {"dask", "diffrax", "matplotlib", "optax", "pandas", "rich", "scipy", "xarray"}
    heavy |= {f"jaxident.{name}" for name in ("readers", "reports", "studies", "theory")}
    program = (
        f"import sys, jax, jaxident; print({heavy} & set(sys.modules), jax.config.x64_enabled)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set() False\n"


def test_names_that_load_late_act_like_the_others():
    program = (
        "import jaxident as ji; assert set(ji.__all__) <= set(dir(ji)); ji.theory.cramer_rao; "
        "assert not hasattr(ji, 'nothing'); from jaxident import *; print(run_study.__name__)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "run_study\n"


def test_every_exported_name_exists_and_is_documented():
    assert [name for name in ji.__all__ if not getattr(ji, name).__doc__] == []
