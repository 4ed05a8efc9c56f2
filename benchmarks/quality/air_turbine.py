"""sea-state-gmm on the Mutriku records, and on a simulated turbine in measured seas."""

import numpy as np

from benchmarks.quality._sites import recordings
from benchmarks.quality.table import Table, dataset, over_seeds
from rigwatch.backtest.inject import Fault, inject
from rigwatch.backtest.replay import replay
from rigwatch.pipeline.settings import Model
from rigwatch.pipeline.stream import Pipeline
from rigwatch.recordings._pieces import in_one_piece
from rigwatch.simulate.air_turbine import FAULTS
from rigwatch.simulate.scenario import simulate
from rigwatch.timetext import DAY_S
from rigwatch_training.data import Sources
from rigwatch_training.job import Job
from rigwatch_training.trainer import train

KIND = "sea-state-gmm"
INTERVAL_S = 300.0
TRAINING_SHARE = 0.7
WITH_PRESSURE, WITHOUT = ["Omega", "Pgrid", "Delta_p"], ["Omega", "Pgrid"]
MUTRIKU_MODELS = {
    "Default, conditional on RMS pressure": {"channels": WITH_PRESSURE},
    "Default, unconditional": {"channels": WITHOUT},
    "Paper, unconditional": {"channels": WITHOUT, "preset": "paper"},
    "Paper, with RMS pressure": {
        "channels": WITH_PRESSURE,
        "preset": "paper",
        "options": {"rms": "Delta_p"},
    },
}

TRAINING_DAYS, TEST_DAYS, RATE_HZ = 21, 7, 0.5
SIGNALS = ["speed", "power"]
SIMULATED_MODELS = {
    "Default, given Hs and Tp": {"channels": [*SIGNALS, "Hs", "Tp"]},
    "Default, unconditional": {"channels": SIGNALS},
    "Default with pressure, given Hs and Tp": {"channels": [*SIGNALS, "pressure", "Hs", "Tp"]},
    "Paper, flux classes": {"channels": [*SIGNALS, "Hs", "Tp"], "preset": "paper"},
    "Paper, flux classes, calibrated": {
        "channels": [*SIGNALS, "Hs", "Tp"],
        "preset": "paper",
        "false_alarms_per_day": 1.0,
    },
    "Paper, unconditional": {"channels": SIGNALS, "preset": "paper"},
}


def replayed(bundle, recording):
    return replay(Pipeline("turbine", [Model(bundle)]), recording)


def verdicts(result):
    """Whether each whole interval of a replay alarms, leaving out those not scored."""
    times = result.recording.times
    ends = np.arange(times[0] + INTERVAL_S, times[-1] + 1.5, INTERVAL_S)
    score = result.score[np.searchsorted(times, ends, side="right") - 1]
    return score[~np.isnan(score)] >= 1


def alarm_share(results):
    return np.concatenate([verdicts(result) for result in results]).mean()


def mutriku_records():
    """The earlier records and the later ones. Their names sort by date."""
    records = recordings("mutriku/*.h5")
    split = int(TRAINING_SHARE * len(records))
    return records[:split], records[split:]


def with_power_loss(record, loss):
    return inject(record, Fault("gain", "Pgrid", record.times[0], size=1 - loss, ramp_s=1e-3))


def plain_power_curve(training):
    """Whether a record's mean power falls well short of a line in its RMS pressure."""

    def point(record):
        # Pgrid is negative while the turbine generates.
        return np.nanstd(record.column("Delta_p")), -np.nanmean(record.column("Pgrid"))

    pressure, power = np.transpose([point(record) for record in training])
    line = np.polynomial.Polynomial.fit(pressure, power, 1)
    margin = 3 * np.std(power - line(pressure))
    return lambda record: (at := point(record))[1] < line(at[0]) - margin


def mutriku(seeds):
    earlier, later = mutriku_records()
    rows = []
    for name, fields in MUTRIKU_MODELS.items():
        figures = []
        for seed in seeds:
            bundle = train(Job(KIND, Sources(earlier), seed=seed, **fields)).bundle
            healthy = [replayed(bundle, record) for record in later]
            caught = [
                alarm_share(replayed(bundle, with_power_loss(record, loss)) for record in later)
                for loss in (0.4, 0.2)
            ]
            figures.append([alarm_share(healthy), sum(bool(r.events) for r in healthy), *caught])
        forms = (".1%", "d", ".1%", ".1%")
        rows.append([name, *map(over_seeds, zip(*figures, strict=True), forms)])
    method = (
        f"Trained on the first {len(earlier)} ten-minute records by date, and tested on the last "
        f"{len(later)}, each replayed alone as two 5 min intervals. The records have no labels and "
        "are taken as healthy. A loss multiplies `Pgrid` throughout a record. With no Hs or Tp, "
        "the paper's flux classes cannot be used. Events include the sensor checks. Ranges are "
        f"over {len(seeds)} seeds."
    )
    header = [
        "Model",
        "Healthy intervals that alarm",
        "Healthy records with an event",
        "40% loss caught",
        "20% loss caught",
    ]
    return Table("Air turbine at Mutriku", method, header, rows)


def simulated_days(file, count, **options):
    path = dataset(f"sea-state/{file}")
    options |= {"duration_s": count * DAY_S, "rate_hz": RATE_HZ, "sea_state": path}
    return in_one_piece(simulate("air-turbine", **options))


def without_sea_state(recording):
    return recording.select([name for name in recording.channels if name not in ("Hs", "Tp")])


def simulated(seed):
    winter = simulated_days("46097.txt", TRAINING_DAYS, seed=seed)
    summer = simulated_days("46097h201908qc.txt", TRAINING_DAYS, seed=seed + 1)
    later = {"skip_s": TRAINING_DAYS * DAY_S, "seed": seed + 2}
    healthy = simulated_days("46097.txt", TEST_DAYS, **later)
    faulty = [
        simulated_days("46097.txt", TEST_DAYS, fault=f, fault_at_s=0, **later) for f in FAULTS
    ]

    def trained(days, fields):
        return train(Job(KIND, Sources([days], gate="mode = 1"), seed=seed, **fields)).bundle

    def row(name, bundle, change=lambda recording: recording):
        result = replayed(bundle, change(healthy))
        caught = [f"{alarm_share([replayed(bundle, change(run))]):.0%}" for run in faulty]
        return [name, f"{alarm_share([result]):.2%}", str(len(result.events)), *caught]

    rows = []
    for name, fields in SIMULATED_MODELS.items():
        bundle = trained(winter, fields)
        rows.append(row(name, bundle))
        if "pressure" in fields["channels"]:
            rows.append(row("The same, with the sea state lost", bundle, without_sea_state))
    for name in ("Default, given Hs and Tp", "Paper, flux classes"):
        rows.append(row(f"{name}, trained in summer", trained(summer, SIMULATED_MODELS[name])))
    method = (
        f"The simulator at {RATE_HZ:g} Hz, in the seas of NDBC buoy 46097 from 16 February 2019, "
        f"with one seed. Trained on {TRAINING_DAYS} days in production mode, and tested on "
        f"the next {TEST_DAYS}: once healthy, and once with each fault throughout. A fault's "
        "column is the share of 5 min intervals that alarm. The summer models are trained on "
        "August 2019, whose seas are much calmer. The budget is one false alarm a day."
    )
    header = ["Model", "Healthy intervals that alarm", f"False alarms in {TEST_DAYS} days", *FAULTS]
    return Table("Air turbine in measured seas (simulated)", method, header, rows)


def measure(seeds):
    return [mutriku(seeds), simulated(seeds[0])]
