"""SLURM's job script run by a stand-in for sbatch, and AWS Batch's command against moto."""

import json
import re
import sys
from contextlib import suppress

import psutil
import pytest

from tests.servers import wait_until
from tests.shipping.support import DEPLOY, addresses, family, is_aligned, needs, run, running

pytestmark = pytest.mark.slow

# A job's number is the id of its process.
SBATCH = """#!/bin/sh
cp "$1" job.sh
sed 's|^/|exec /|' job.sh > run.sh
bash run.sh > job.log 2>&1 &
echo $! > job.pid
echo "Submitted batch job $!"
"""
SCANCEL = '#!/bin/sh\nkill "$(cat job.pid)" 2> /dev/null\nexit 0\n'


@pytest.mark.skipif(sys.platform != "linux", reason="SLURM runs on Linux")
def test_the_slurm_job_script_starts_workers_that_do_the_batch(scenes, tmp_path, environment):
    needs("dask_jobqueue")
    for name, script in ("sbatch", SBATCH), ("scancel", SCANCEL):
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)
    environment["PATH"] = f"{tmp_path}:{environment['PATH']}"
    options = ["--interface", "lo", "--jobs", "1", "--cores", "1", "--partition", "short"]
    command = [sys.executable, DEPLOY / "slurm/run_batch.py", "manifest.csv", *options]
    seen, workers, job = set(), set(), scenes / "job.pid"

    def has_ended():
        with suppress(FileNotFoundError, ValueError, psutil.NoSuchProcess):
            workers.update(family(psutil.Process(int(job.read_text()))))
        seen.update(addresses(driver, *workers))
        return driver.poll() is not None

    with running(command, cwd=scenes, env=environment) as driver:
        try:
            wait_until(has_ended, f"the batch; see {scenes}", seconds=400)
        finally:
            for each in workers:
                with suppress(psutil.NoSuchProcess):
                    each.kill()
    assert driver.returncode == 0
    assert is_aligned(scenes / "aligned/1.tif")
    assert seen == {"127.0.0.1"}
    script = (scenes / "job.sh").read_text()
    assert {"-p short", "--cpus-per-task=1", "--mem=2G"} <= set(re.findall("#SBATCH (.*)", script))
    assert "tls://127.0.0.1:" in script


def batch_request(name):
    return json.loads((DEPLOY / "aws-batch" / name).read_text())


def check_choices(value, shape):
    """botocore's validator leaves enumerations to the service."""
    if shape.type_name == "structure":
        for key, each in value.items():
            check_choices(each, shape.members[key])
    elif shape.type_name == "list":
        for each in value:
            check_choices(each, shape.member)
    elif shape.type_name == "string" and shape.enum:
        assert value in shape.enum


@pytest.mark.parametrize(
    ("name", "operation"),
    [("job-definition.json", "RegisterJobDefinition"), ("array-job.json", "SubmitJob")],
)
def test_aws_batch_requests_meet_the_service_model(name, operation):
    from botocore.session import get_session
    from botocore.validate import validate_parameters

    shape = get_session().get_service_model("batch").operation_model(operation).input_shape
    validate_parameters(batch_request(name), shape)
    check_choices(batch_request(name), shape)


def test_each_child_of_the_array_job_does_its_own_pairs(scenes, s3, environment):
    definition, job = batch_request("job-definition.json"), batch_request("array-job.json")
    assert job["jobDefinition"] == definition["jobDefinitionName"]
    assert int(job["parameters"]["shards"]) == job["arrayProperties"]["size"]
    bucket = s3.new_bucket()
    for path in scenes.iterdir():
        s3.fs.put_file(str(path), f"{bucket}/{path.name}")
    parameters = job["parameters"] | {"manifest": f"{bucket}/manifest.csv"}
    command = [
        parameters[each.removeprefix("Ref::")] if each.startswith("Ref::") else each
        for each in definition["containerProperties"]["command"]
    ]
    for index, expected in ("0", ["0.tif"]), ("1", ["1.tif"]), ("7", []):
        child = environment | s3.environment | {"AWS_BATCH_JOB_ARRAY_INDEX": index}
        rows = map(json.loads, run(command, env=child).splitlines())
        done = [row["output"] for row in rows if row["status"] == "done"]
        assert done == [f"{bucket}/aligned/{name}" for name in expected]
    s3.fs.get_file(f"{bucket}/aligned/1.tif", str(scenes / "aligned.tif"))
    assert is_aligned(scenes / "aligned.tif")
