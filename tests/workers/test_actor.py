import io
import math

import pyarrow.parquet as pq
import pytest
import ray

from dctmpc import builtin_process, design_controller
from workers.actor import spawn_actor
from workers.spec import ReactorSettings, ReactorSpec


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["profile", "adaptive"])
def test_an_actor_is_lean_and_reusable(cluster, kind):
    def inspect(_):
        import sys

        import psutil
        import threadpoolctl

        threads = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
        return set(sys.modules), psutil.Process().memory_full_info().uss, threads

    settings = ReactorSettings(controller={"kind": kind})
    spec = ReactorSpec(settings=settings, plant_seed=1, controller_seed=2)
    actor = spawn_actor(1000, math.inf, cluster.actor_environment)
    try:
        design = ray.put(design_controller(builtin_process("penicillin"), settings.controller))
        first, second = (ray.get(actor.begin.remote(spec, "key", design)) for _ in range(2))
        modules, memory, threads = ray.get(actor.__ray_call__.remote(inspect))
    finally:
        ray.kill(actor)
    assert first.error is None
    assert first.rows == 101
    tables = [pq.read_table(io.BytesIO(update.trajectory.data)) for update in (first, second)]
    assert tables[0]["x.P"].to_pylist() == tables[1]["x.P"].to_pylist()
    assert not modules & {"jax", "equinox", "cvxpy", "mlflow", "pandas", "orchestrator"}
    assert memory < 300e6
    assert threads == {1}
