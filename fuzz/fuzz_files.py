"""Fuzz the hand-written file parsers. Needs `pip install atheris`.

    python -m fuzz.fuzz_files CORPUS_DIR -max_total_time=120 -max_len=1024 -timeout=5

An input is one byte that picks the file's name and the options, and then the file.
"""

import struct
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["rigwatch"]):
    from rigwatch.errors import InputError
    from rigwatch.recordings import ReadOptions, parse_time, read_pieces, read_recording, read_table
    from rigwatch.recordings.formats import arrays

CASES = (
    ("run.csv", ReadOptions()),
    ("run.csv", ReadOptions(timezone="Europe/Oslo", date_order="ymd")),
    ("run.csv", ReadOptions(rate_hz=10, decimal=",", missing="1,x")),
    ("run.csv", ReadOptions(time_column="time", asset_column="asset", time_unit="excel")),
    ("run.csv", ReadOptions(header_line=2, asset="A")),
    ("run.outb", ReadOptions()),
)
SEEDS = (
    b"time [s],a [N],b\n0,1,2\n0.5,,-999\n1,3e-7,Bad\n2,4,5",
    b'Title\ntime;asset;P\n;;kW\n27.10.24 02:50;A;1,5\n27.10.24 02:00;"B";1.234,5\n',
    b"#YY MM DD hh mm WVHT\n#yr mo dy hr mn m\n2019 04 02 13 50 MM\n2019 04 02 13 40 99.0\n",
    b"Date\tTime\tx\n1/2/2024\t11:59:59.5 PM\t1\n2/2/2024\t12:00:00 AM\t2 kW\n",
    b"time,asset,tag,value\n2024-01-31T10:00:00+01:00,A,p,1\n31 Jan 2024 10:00,B,q,2\n",
    b"time,x\n23:59:59,1\n00:00:00,2\n",
    b"TOA5,s\nTIMESTAMP,RECORD,x\nTS,RN,V\n,,Avg\n1706708707000,0,NAN\n1706708708000,1,2\n",
    b"LabVIEW Measurement\nX_Columns\tNo\nSamples\t2\nX0\t0\nDelta_X\t1\nX_Value\ta\n\t1\n\t2\n",
    struct.pack("<hhiiddffi", 4, 2, 1, 2, 0, 1, 1, 0, 0) + b"t a s N " + bytes(4),
)


def read_any(folder, data):
    if not data:
        return
    name, options = CASES[data[0] % len(CASES)]
    path = folder / name
    path.write_bytes(data[1:])
    with suppress(InputError):
        parse_time(data[1:40].decode("latin-1"), options)
    try:
        whole = read_recording(path, options)
    except InputError:
        with suppress(InputError):
            read_table(path, options)
        return
    assert whole.values.shape == (len(whole.times), len(set(whole.channels)))
    assert len(whole.times)
    assert np.isfinite(whole.times).all()
    assert not np.isinf(whole.values).any()
    pieces = list(read_pieces(path, options, rows=2))
    assert np.array_equal(np.concatenate([piece.times for piece in pieces]), whole.times)
    values = np.concatenate([piece.values for piece in pieces])
    assert np.array_equal(values, whole.values, equal_nan=True)


def main():
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    corpus = Path(sys.argv[1])
    if not corpus.exists():
        corpus.mkdir(parents=True)
        for case in range(len(CASES)):
            for number, seed in enumerate(SEEDS):
                (corpus / f"seed-{case}-{number}").write_bytes(bytes([case]) + seed)
    warnings.simplefilter("error")
    arrays.BLOCK_CELLS = 40  # so that small inputs span blocks
    with tempfile.TemporaryDirectory() as folder:
        atheris.Setup(sys.argv, lambda data: read_any(Path(folder), data))
        atheris.Fuzz()


if __name__ == "__main__":
    main()
