import asyncio

from rigwatch.dispatch.publisher import Publisher
from rigwatch.mqtt.broker import BrokerConfig
from tests.feeds.conftest import until


async def test_a_stop_is_sent_again_though_its_first_copy_is_not_acknowledged_yet(
    mosquitto, connect, tmp_path
):
    listener = connect(mosquitto.port)
    publisher = Publisher(BrokerConfig(url=mosquitto.url).resolve(tmp_path), "test", None)
    running = asyncio.create_task(publisher.run())
    await until(lambda: publisher.connected)
    acknowledged = publisher.retain("rigwatch/rig/estop", b"1", keep=True)
    publisher.resend("rigwatch/rig/estop")
    await until(lambda: len(listener.messages) == 2 and acknowledged.is_set())
    running.cancel()
    await asyncio.wait([running])
