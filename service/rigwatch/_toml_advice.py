"""The likely cause of a TOML error, for a config that was typed or pasted by hand."""

import re
import tomllib
import unicodedata

_CAUSES = (
    (r"^\s*(?:```|~~~)", "That line is a Markdown fence, copied with the example. Delete it."),
    (r"^\s*(?://|;|%)", "A comment starts with #."),
    (r"^\s*[\w.-]+\s*:(?!//)", "Write a key and its value with =, as in rate_hz = 100."),
    (r"=\s*[+-]?\d+,\d+\s*(?:#|$)", "Write a decimal with a point, as in 0.5."),
    (
        r"=\s*(?:True|False|TRUE|FALSE|yes|no|on|off)\s*(?:#|$)",
        "Write true or false, in lower case.",
    ),
    (r"=\s*[+-]?\.\d", "Write a digit before the point, as in 0.5."),
    (r"=\s*[+-]?[\d.]+ ?[A-Za-z%]+\s*(?:#|$)", "Write the number without its unit."),
    (
        r"^[^=]*=\s*(?:(?!(?:true|false|inf|nan)\b)[A-Za-z/]|\d+\.\d+\.\d)",
        'Put text in quotes, as in topic = "lab/daq".',
    ),
)
_STRINGS_AND_COMMENTS = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|#.*""")


def toml_advice(text: str, error: tomllib.TOMLDecodeError) -> str:
    """A sentence with a space before it, or nothing."""
    said = str(error)
    if any(word in said for word in ("Unescaped", "hex value", "Escaped")):
        return " Write Windows paths with / or in 'single quotes'."
    if "overwrite" in said or "twice" in said:
        return " That key or table is given twice. Keep one."
    place, lines = re.search(r"line (\d+)", said), text.rstrip("\n").split("\n")
    line = lines[min(int(place[1]), len(lines)) - 1 if place else -1][:1000]
    bare = _STRINGS_AND_COMMENTS.sub('""', line)
    if odd := next((c for c in bare if not c.isascii() and not c.isalnum()), None):
        name = unicodedata.name(odd, "which cannot be shown").lower()
        return (
            f" That line holds the character U+{ord(odd):04X} ({name}), which often comes with "
            "copied text. Type the line again with plain spaces, quotes and hyphens."
        )
    return next((f" {advice}" for cause, advice in _CAUSES if re.search(cause, line)), "")
