"""An event as one line of chat, in which no user's text can be a mention, a link or markup."""

from itertools import cycle

from rigwatch.alarms.event import Event
from rigwatch.alarms.wording import words_of

_MOST_CHANNELS = 3
_LONGEST_QUOTE = 200
# Inside a code span, only these keep a meaning in Slack or Mattermost. Each gets a look-alike.
_LOOK_ALIKES = str.maketrans({"`": "'", "<": "\u2039", ">": "\u203a", "@": "\uff20"})
_STREAM_NEWS = {
    "stopped": "STOPPED",
    "would-stop": "would have stopped",
    "shadow": "in shadow mode",
}


def chat_line(event: Event, instance: str) -> str:
    line = f"rigwatch {_quoted(instance)}: {_quoted(event.stream)} "
    alarm = event.alarm
    is_stop = event.kind in ("stopped", "would-stop")
    if is_stop or not event.point:
        line += _STREAM_NEWS.get(event.kind, event.kind)
        line += f" on {_quoted(alarm.point)}" if alarm and is_stop else ""
    else:
        line += f"{_quoted(event.point)} {event.kind}"
    if event.verdict:
        line += f" {event.verdict[1]}"
    if event.by:
        line += f" by {_quoted(event.by)}"
    if alarm and (is_stop or event.kind == "raised"):
        line += f", {alarm.priority} priority, score {alarm.peak:.3g}"
        if channels := alarm.evidence.channels[:_MOST_CHANNELS]:
            line += f", channels {' '.join(map(_quoted, channels))}"
        if details := alarm.evidence.details_text:
            line += f", {_quoted(details)}"
    return f"{line}, note {_quoted(event.note)}" if event.note else line


def chat_message(event: Event, instance: str) -> str:
    """The line, with the words that a chat has no fields for."""
    line, alarm = chat_line(event, instance), event.alarm
    if alarm and event.kind in ("raised", "stopped", "would-stop"):
        return f"{line}: {_quoted(' '.join(words_of(alarm)))}"
    if alarm and alarm.marks_onset and event.kind == "cleared":
        return f"{line}: the change is over, but its cause may remain"
    return line


def adaptive_card(line: str) -> dict[str, object]:
    """For Teams' Workflows. A TextRun, unlike a TextBlock, takes nothing for Markdown."""
    runs = [
        # It would still expand {{DATE()}}.
        {"type": "TextRun", "text": text.replace("{{", "{ {"), "weight": weight}
        for text, weight in zip(line.split("`"), cycle(("Default", "Bolder")))
        if text
    ]
    body = [{"type": "RichTextBlock", "inlines": runs}]
    card = {"type": "AdaptiveCard", "version": "1.2", "body": body}
    attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "content": card}
    return {"type": "message", "attachments": [attachment]}


def _quoted(text: str) -> str:
    visible = "".join(letter if letter.isprintable() else " " for letter in text[:_LONGEST_QUOTE])
    cut = "\u2026" if len(text) > _LONGEST_QUOTE else ""
    return f"`{' '.join(visible.translate(_LOOK_ALIKES).split()) or '?'}{cut}`"
