"""A real service that watches the three turbines of models/wind-farm."""

import json
from dataclasses import replace
from pathlib import Path

from rigwatch.ingest.formats import encode_native
from rigwatch.simulate.wind_farm import PERIOD_S, SIGNALS
from tests.scada.site import DAY_ROWS
from tests.support.command import command
from tests.support.processes import eventually

MODEL = Path(__file__).parents[2] / "models" / "wind-farm"
NEW_YEAR_S = 1_704_067_200.0  # 2024


def dated(recording):
    return replace(recording, times=recording.times + NEW_YEAR_S)


class Farm:
    def __init__(self, service_with, mosquitto, connect, recording, model=MODEL):
        self.service = service_with(f"""
            [broker]
            url = "{mosquitto.url}"
            [streams.farm]
            topic = "farm/+/scada"
            max_data_age_s = 1e10  # its days are sent in a moment
            detectors = [{{ model = '{model}' }}]
        """).start()
        self.client = connect(mosquitto.port)
        self.recording, self.row = recording, 0

    def send(self, days=0, rows=0):
        """And wait until it has been scored."""
        stop = self.row + round(days * DAY_ROWS) + rows
        assets = dict.fromkeys(n.partition("/")[0] for n in self.recording.channels if "/" in n)
        while self.row < stop:
            block = self.recording.rows(slice(self.row, min(self.row + DAY_ROWS // 2, stop)))
            self.row += len(block.times)
            for asset in assets:
                own = replace(block.select([f"{asset}/{s}" for s in SIGNALS]), channels=SIGNALS)
                self.client.publish(f"farm/{asset}/scada", encode_native(own.samples, PERIOD_S))
        last_s = self.recording.times[stop - 1]
        self.client.wait("farm/score", time=last_s)

    def restart(self, *, is_killed=False):
        if is_killed:
            self.service.kill()
        else:
            self.service.process.terminate()
            self.service.process.wait()
        self.service.start()

    def get(self, route):
        status, body = self.service.http(f"/api/v1/{route}")
        assert status == 200, body
        return json.loads(body)

    def ask(self, *arguments):
        return command(*arguments, "--config", self.service.config)

    @property
    def standing(self):
        """The alarms whose cause is present, by point."""
        return {p["point"]: p for p in self.get("alarms") if p["active"] and p["action"] == "alarm"}

    def wait_for(self, *points):
        eventually(lambda: {*self.standing} == {*points}, f"just {points}")
        return self.standing
