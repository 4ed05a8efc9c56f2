from pathlib import Path

from rigwatch.alarms.alarm import Alarm, Evidence
from rigwatch.alarms.event import Event
from rigwatch.journal.database import Database, Entry
from rigwatch.recordings import write_recording


def mark(box, at_s, verdict, number=0, *, in_shadow=False):
    """Leave the journal and the black box as a stop and a verdict would."""
    identity, now_s = f"{number:016x}", 1.8e9 + number
    name = f"20270115T080000Z-rig-{number:08x}"
    alarm = Alarm(identity, "rig", "pca-lstm", "stop", at_s, 2.0, at_s, Evidence(("Fx",)))
    events = [
        Event(now_s, "rig", "raised", "pca-lstm", alarm=alarm, black_box=name),
        Event(
            now_s,
            "rig",
            "would-stop" if in_shadow else "stopped",
            "pca-lstm",
            alarm=alarm,
            black_box=name,
        ),
        Event(now_s, "rig", "marked", "pca-lstm", verdict=(identity, verdict)),
    ]
    write_recording(Path(f"state/black-boxes/{name}.csv"), [box])
    database = Database(Path("state/journal.sqlite3"))
    database.save([Entry.of(event) for event in events], {}, {})
    database.close()


def contents(folder="."):
    """Every file that is part of the site."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in files
        if not any(
            part.startswith(".") or part == "state" for part in path.relative_to(folder).parts
        )
    }
