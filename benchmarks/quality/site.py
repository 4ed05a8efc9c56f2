"""Sites as users make them: `rigwatch init` with no options, and then `rigwatch learn`."""

import numpy as np

from benchmarks.quality import air_turbine, bearing, flume, rise, wind_farm
from benchmarks.quality._sites import Site, command, recordings, site_of
from benchmarks.quality.rivals import Ours
from benchmarks.quality.slow_rivals import PRODUCING_KW
from benchmarks.quality.table import Table, dataset
from rigwatch.recordings import read_recording


def site_row(site, name, healthy, caught):
    model = site.model
    results = [model.replay(recording) for recording in healthy]
    actions = [event.action for result in results for event in result.events]
    in_alarm = np.concatenate([result.alarmed for result in results]).mean()
    kinds = ", ".join(bundle.manifest.kind for bundle in model.bundles)
    counts = (str(actions.count(action)) for action in ("stop", "alarm"))
    row = [name, kinds, f"{site.cpu_s:.0f} s", *counts, f"{in_alarm:.1%}", caught]
    print(row, flush=True)
    return row


def on_flume():
    site, healthy = site_of("flume"), recordings("flume/healthy/*.csv")
    stop = Ours(*site.stopping)
    found = flume.try_out(stop, healthy, *recordings("flume/event/*.csv"))
    growing = rise.try_out(stop, healthy, (5,))[2][0, rise.RISES_S.index(1.0)]
    caught = (
        f"The real event after {found['delay_s']:.3f} s. Injected: {found['step']:.0%} of steps, "
        f"{found['dead']:.0%} of dead channels, {growing:.0%} of 5 deviations over 1 s"
    )
    return [site_row(site, "Flume: 6 runs; 8 others", healthy, caught)]


def on_tower():
    path = dataset("tower/good_tdms_1.tdms")
    site, whole = Site(path, "--until", 360), read_recording(path)
    rest = whole.between(whole.times[0] + 360, None)
    return [site_row(site, "Tower: 6 min; the next 4", [rest], "No fault is known")]


def on_bearing():
    path = dataset("bearing/bearing1_1.csv.gz")
    whole = read_recording(path)
    first_s, until_s = (share * whole.times[-1] for share in bearing.TRAINING_LIFE)
    site, firsts = (
        Site(path, "--from", first_s, "--until", until_s),
        bearing.snapshots(whole),
    )
    flags = site.model.replay(whole).alarmed[[*(firsts[1:] - 1), -1]]
    warned = bearing.try_out(flags, whole.times[firsts] / whole.times[-1])[1]
    caught = "No warning" if warned is None else f"A warning at {warned:.0%} of its life"
    healthy = [bearing.of_life(whole, bearing.HEALTHY_LIFE)]
    return [site_row(site, "Bearing: 10 to 30% of its life; 30 to 45%", healthy, caught)]


def on_wind_farm():
    site = Site(dataset("wind-farm/la-haute-borne-2014.csv.gz"), "--until", "2014-07-01")
    test, alarmed = wind_farm.halves()[1], wind_farm.ours(site.model.bundles[0])
    flags = alarmed(test)[0]
    worst = max(f[test.column(f"{t}/P_avg") > PRODUCING_KW].mean() for t, f in flags.items())
    caught = (
        f"{wind_farm.caught(alarmed, test, flags, 0.2, 0)[0]:.0%} of injected 20% power losses. "
        f"At most {worst:.1%} of a turbine's producing rows are in alarm"
    )
    return [
        site_row(site, "Wind farm: half of 2014; the other, with its real faults", [test], caught)
    ]


def on_mutriku():
    def row(site, name, records, training):
        model = site.model
        alarming = np.mean([bool(model.replay(record).events) for record in records])
        losses = [model.replay(air_turbine.with_power_loss(record, 0.4)) for record in records]
        caught = np.mean([bool(result.events) for result in losses])
        text = f"{caught:.0%} of injected 40% power losses. {alarming:.0%} of healthy records alarm"
        plain = air_turbine.plain_power_curve(training)
        caught = np.mean([plain(air_turbine.with_power_loss(record, 0.4)) for record in records])
        alarming = np.mean([plain(record) for record in records])
        text += f". A plain power curve: {caught:.0%} and {alarming:.0%}"
        return site_row(site, name, records, text)

    earlier, later = air_turbine.mutriku_records()
    part = Site(*(record.name for record in earlier))
    rows = [row(part, f"Mutriku: {len(earlier)} records; the next {len(later)}", later, earlier)]
    site, march = Site(dataset("mutriku")), recordings("mutriku-2018/*_201803*.h5")
    known = earlier + later
    rows.append(row(site, f"Mutriku: all {len(known)}; {len(march)} of March 2018", march, known))
    command("learn", site.config, *sorted(dataset("mutriku-2018").glob("*_201802*.h5")))
    known += recordings("mutriku-2018/*_201802*.h5")
    return [*rows, row(site, "The same, after learn on February", march, known)]


def measure(seeds):
    studies = (on_flume, on_tower, on_bearing, on_wind_farm, on_mutriku)
    rows = [row for study in studies for row in study()]
    method = (
        "Each site is made from all of its files' channels with no options, passes `check`, and is "
        "replayed as a whole config, so sensor checks count among its alarms. The faults are those "
        "of each data set's own section below. The time is that of `init`, on one core. The plain "
        "power curve is a straight line of a record's mean power against its RMS pressure, and "
        "alarms three standard deviations below it."
    )
    header = ["Data: made from; tried on", "Kinds kept", "Time", "False stops", "Other alarms"]
    return [Table("Sites made by init", method, [*header, "Time in alarm", "Caught"], rows)]
