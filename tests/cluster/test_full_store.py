import subprocess
from pathlib import Path

import pytest

from rigwatch.jetstream.settings import ClusterConfig
from rigwatch.jetstream.store import opened_store
from rigwatch.mqtt.nats_server import nats_server_path
from tests.support.processes import eventually, free_port, is_listening


@pytest.mark.parametrize("keys", [{}, {"keep_mb": 2}])
async def test_old_samples_make_way_and_the_state_can_still_be_written(keys, tmp_path, cleanup):
    port = free_port()
    (tmp_path / "nats.conf").write_text(
        f'listen: "127.0.0.1:{port}"\njetstream {{ store_dir: "store", max_file_store: 10MB }}'
    )
    command = [nats_server_path(), "--config", "nats.conf"]
    server = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL)  # noqa: ASYNC220
    cleanup.enter_context(server)
    cleanup.callback(server.kill)
    eventually(lambda: is_listening(port))
    config = ClusterConfig(urls=(f"nats://127.0.0.1:{port}",), replicas=1, **keys)
    async with opened_store(config, Path()) as store:
        await store.capture(["farm/#"])
        for number in range(150):
            await store.js.publish("farm.T1", bytes(100_000))
            if number == 100:  # another worker starts
                await store.capture(["farm/#"])
        kept = (await store.js.stream_info(store.samples_stream)).state
        assert 1 < kept.first_seq < kept.last_seq == 150
        await store.state.put("lease", b"held")
