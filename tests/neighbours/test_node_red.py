"""The shipped flow in the real Node-RED, between an asyncua server and a broker."""

import asyncio
import json
import os
import time
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from asyncua import Server, ua

from rigwatch.ingest.formats import guess_format, make_decoder
from tests.support.outside import lacking, program
from tests.support.processes import eventually, free_port

ROOT = Path(__file__).parents[2]
PACKAGES = ROOT / ".venv/node-red/node_modules"
SETTINGS = {"uiHost": "127.0.0.1", "httpAdminRoot": False, "credentialSecret": False}
SETTINGS |= {"telemetry": {"enabled": False}, "nodesDir": str(PACKAGES / "node-red-contrib-opcua")}
KINDS = {"RotSpeed": ua.VariantType.Double, "Energy": ua.VariantType.Int64}


async def opc_ua_server(url):
    server = Server()
    await server.init()
    server.set_endpoint(url)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    await server.register_namespace("urn:plant")
    for name, kind in KINDS.items():
        await server.nodes.objects.add_variable(f"ns=2;s={name}", name, 0, kind)
    return server


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
@pytest.mark.long
async def test_stamps_and_quality_reach_rigwatch(launch, mosquitto, connect, tmp_path):
    if not (PACKAGES / "node-red").is_dir():
        lacking("needs Node-RED, which 'make node-red' installs")
    url, heard = f"opc.tcp://127.0.0.1:{free_port()}", connect(mosquitto.port, "plant/scada")
    flow = json.loads((ROOT / "deploy/node-red/opcua-to-rigwatch.json").read_text())
    tags = json.dumps({name: f"ns=2;s={name}" for name in KINDS})
    own = {"OPCUA_URL": url, "MQTT_PORT": str(mosquitto.port), "EVERY_S": "0.1", "TAGS": tags}
    for variable in flow[0]["env"]:
        variable["value"] = own.get(variable["name"], variable["value"])
    (tmp_path / "flows.json").write_text(json.dumps(flow))
    (tmp_path / "settings.js").write_text(f"module.exports = {json.dumps(SETTINGS)};")

    async def passed_on(server, number, status, expected):
        stamp = datetime.fromtimestamp(int(time.time()) + 0.125, UTC)
        for name, value in (("RotSpeed", number + 0.5), ("Energy", -number * 2**33)):
            code = ua.StatusCode(status if name == "RotSpeed" else 0)
            reading = ua.DataValue(ua.Variant(value, KINDS[name]), code, SourceTimestamp=stamp)
            await server.write_attribute_value(ua.NodeId(name, 2), reading)
        mark = str(number * 2**33).encode()
        await asyncio.to_thread(eventually, lambda: any(mark in m.payload for m in heard.messages))
        message = heard.messages[-1].topic, heard.messages[-1].payload
        decoder = make_decoder(config := guess_format([message]), message[0], 10)
        [samples] = decoder.decode(*message, time.time(), False).samples
        assert (config.format, samples.channels) == ("opcua", tuple(KINDS))
        assert samples.times.tolist() == [stamp.timestamp()]
        np.testing.assert_array_equal(samples.values, [[expected, -number * 2**33]])

    async with await opc_ua_server(url) as server:
        command = [program("node", "nodejs"), PACKAGES / "node-red/red.js", "--userDir", tmp_path]
        home = {"HOME": str(tmp_path), "XDG_CONFIG_HOME": str(tmp_path), "PATH": os.environ["PATH"]}
        launch(*command, "--port", free_port(), "flows.json", env=home, cwd=tmp_path)
        await passed_on(server, 1, ua.StatusCodes.Good, 1.5)
        await passed_on(server, 2, ua.StatusCodes.UncertainSensorNotAccurate, np.nan)
        await passed_on(server, 3, ua.StatusCodes.BadSensorFailure, np.nan)
    async with await opc_ua_server(url) as server:  # the PLC has restarted
        await passed_on(server, 4, ua.StatusCodes.Good, 4.5)
