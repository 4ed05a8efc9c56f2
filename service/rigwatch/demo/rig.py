"""The main demo: the generator fades, and the stop saves the rig."""

import asyncio
import math
from collections import deque
from itertools import count

from rich.console import Console
from rich.live import Live
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from rigwatch.demo.live_rig import LiveRig
from rigwatch.demo.stage import staged, stay_up
from rigwatch.safety.stop import Stop
from rigwatch.serve.live_stream import LiveStream, now
from rigwatch.serve.service import Service
from rigwatch.simulate.rig import Options, Rig

_SCENARIO = Options(duration_s=20.0, fault="generator-fade", fault_at_s=7.0, rise_s=2.0, seed=8)
_LATER_FAULT_S = 30.0
_BETWEEN_RUNS_S = 1.0
_FRAME_S = 0.2
_FRAMES_SHOWN = 44
_BARS = "▁▂▃▄▅▆▇█"


class _View:
    def __init__(self, live_rig: LiveRig, stream: LiveStream) -> None:
        self._live_rig, self._stream = live_rig, stream
        self._frames: deque[tuple[float, ...]] = deque(maxlen=_FRAMES_SHOWN)

    def _readings(self) -> tuple[float, ...]:
        rig, latest = self._live_rig.rig, self._live_rig.latest
        torque_nm = float(latest.column("RotTorq")[-1]) if latest else math.nan
        return (
            rig.speed_rpm,
            torque_nm,
            rig.clearance_m * 1000,
            self._stream.scoreboard.latest["pca-lstm"],
        )

    def _state(self) -> tuple[str, str]:
        if stop := self._stream.delivery.stop:
            return f"STOP sent by {stop.detector}; blame {', '.join(stop.channels)}", "bold red"
        return ("permit on", "green") if self._stream.permits(now()) else ("warming up", "yellow")

    def line(self) -> str:
        speed_rpm, torque_nm, clearance_mm, score = self._readings()
        return (
            f"{self._live_rig.rig.time_s:4.1f} s  {speed_rpm:5.1f} rpm  {abs(torque_nm):.2f} Nm  "
            f"clearance {clearance_mm:3.0f} mm  score {score:5.2f}  {self._state()[0]}"
        )

    def panel(self) -> Panel:
        self._frames.append(self._readings())
        rows = Table.grid(padding=(0, 2))
        scales = [("Rotor speed", "{:.0f} rpm", 220), ("Rotor torque", "{:.2f} Nm", 1.2)]
        scales += [("Blade to tower", "{:.0f} mm", 200), ("Score (1 trips)", "{:.2f}", 1.0)]
        for (label, form, full), series in zip(
            scales, zip(*self._frames, strict=True), strict=True
        ):
            bars = "".join(
                " " if math.isnan(v) else _BARS[min(max(int(v / full * 7), 0), 7)] for v in series
            )
            value = "-" if math.isnan(series[-1]) else form.format(series[-1])
            rows.add_row(label, value.rjust(8), Text(bars.ljust(_FRAMES_SHOWN), "cyan"))
        title = f"Simulated 1:50 turbine, {self._live_rig.rig.time_s:.1f} s"
        return Panel(rows, title=title, subtitle=Text(*self._state()), expand=False)


async def run(console: Console, keep_running: bool) -> bool:
    """Return whether the stop came after the fault, and in time."""
    async with staged(console, "rig") as service:
        topic = service.config.streams["rig"].topic
        console.print(
            f"A simulated turbine rig sends 8 channels at 200 Hz to rigwatch, through the "
            f"broker at {service.broker.url}. From {_SCENARIO.fault_start_s:g} s its "
            f"generator fades to nothing, over {_SCENARIO.rise_s:g} s.",
            soft_wrap=False,
        )
        live_rig = LiveRig(Rig(_SCENARIO), topic, "rigwatch/rig")
        view = _View(live_rig, service.streams["rig"])
        running = asyncio.create_task(live_rig.run(service.broker))
        try:
            with Live(console=console, auto_refresh=False) as screen:
                while not (
                    await asyncio.wait([running], timeout=_FRAME_S if console.is_terminal else 1.0)
                )[0]:
                    if console.is_terminal:
                        screen.update(view.panel(), refresh=True)
                    else:
                        console.print(view.line())
        finally:
            running.cancel()
            await asyncio.wait([running])
        running.result()
        succeeded = _conclude(console, live_rig)
        if keep_running:
            console.print(f"Each reset starts another run, which fails after {_LATER_FAULT_S:g} s.")
            await stay_up(console, _run_after_each_reset(service, topic))
    return succeeded


async def _run_after_each_reset(service: Service, topic: str) -> None:
    for seed in count(_SCENARIO.seed + 1):
        await asyncio.sleep(_BETWEEN_RUNS_S)
        while service.stream("rig").delivery.stop:  # noqa: ASYNC110
            await asyncio.sleep(_FRAME_S)
        changes = {"seed": seed, "fault_at_s": _LATER_FAULT_S, "duration_s": _LATER_FAULT_S + 10}
        rig = Rig(_SCENARIO.model_copy(update=changes))
        await LiveRig(rig, topic, "rigwatch/rig").run(service.broker)


def _conclude(console: Console, live_rig: LiveRig) -> bool:
    rig, fault_s = live_rig.rig, _SCENARIO.fault_start_s
    is_saved = rig.struck_at_s is None and (rig.stopped_at_s or 0.0) >= fault_s
    if live_rig.round_trip_s is None or rig.stopped_at_s is None or not is_saved:
        cause = f"stopped by {live_rig.stopped_by}" if live_rig.stopped_by else "never stopped"
        console.print(f"The demo failed: the rig was {cause}, at {rig.time_s:.1f} s.", style="red")
        return False
    unwatched = Rig(_SCENARIO)
    unwatched.advance(round(_SCENARIO.duration_s * _SCENARIO.rate_hz))
    strike_s = unwatched.struck_at_s or math.inf
    stop = Stop.model_validate_json(live_rig.stop_payload)
    console.print(
        f"The fade began at {fault_s:.3f} s; {stop.detector} tripped on the sample at "
        f"{stop.time:.3f} s, blaming {', '.join(stop.channels)}.\n"
        f"Measured delay: {live_rig.round_trip_s * 1000:.1f} ms from sending that "
        "sample to receiving the stop.\n"
        f"Margin to the strike: {strike_s - rig.stopped_at_s:.2f} s. Unwatched, the same run hits "
        f"the tower {strike_s - fault_s:.2f} s after the fade begins."
    )
    clearance_mm = rig.least_clearance_m * 1000
    console.print(
        f"The simulated rig is saved, with {clearance_mm:.0f} mm to spare.", style="bold green"
    )
    return True
