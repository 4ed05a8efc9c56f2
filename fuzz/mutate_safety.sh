#!/usr/bin/env bash
# Mutation tests of safety/, on a copy. Prints each mutant that the unit tests let through.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
bin="$root/.venv/bin"
"$bin/python" -m pip install --quiet "mutmut>=3.10,<4"
copy="$(mktemp -d)"
trap 'rm -rf "$copy"' EXIT
cd "$copy"

mkdir tests
cp -r "$root/service/rigwatch" .
cp "$root"/tests/safety/test_{interlock,sight}.py tests
# mutmut passes over decorated functions, so each property is made by assignment instead.
"$bin/python" - <<'PYTHON'
import re
from pathlib import Path

getter = re.compile(r"    @property\n(    def (\w+)\(self\).*\n(?:(?:        .*)?\n)*)")
for name in ("interlock", "sight"):
    path = Path(f"rigwatch/safety/{name}.py")
    path.write_text(
        getter.sub(
            lambda m: m[1].replace(f"def {m[2]}(", f"def get_{m[2]}(")
            + f"    {m[2]} = property(lambda self: self.get_{m[2]}())\n\n",
            path.read_text(),
        )
    )
PYTHON
cat >setup.cfg <<'CONFIG'
[mutmut]
source_paths=rigwatch/safety
also_copy=rigwatch
CONFIG

"$bin/mutmut" run >run.log 2>&1 || { tail -30 run.log; exit 1; }
"$bin/mutmut" results --all true | awk '{ count[$2]++ } END { for (s in count) print count[s], s }'
for mutant in $("$bin/mutmut" results | cut -d: -f1); do
  "$bin/mutmut" show "$mutant" | grep -E '^(#|[-+] )'
done
