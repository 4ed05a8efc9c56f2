"""A stream's permit, mode and score topics."""

from rigwatch.dispatch.publisher import Publisher
from rigwatch.safety.rules import Mode


class StatusTopics:
    def __init__(self, publisher: Publisher, base: str) -> None:
        self._publisher = publisher
        self._permit, self._mode, self._score = (f"{base}/{t}" for t in ("permit", "mode", "score"))

    def send_permit(self, number: int) -> None:
        self._publisher.send_now(self._permit, b"%d" % number)

    def withdraw_permit(self) -> None:
        """One that has not left yet."""
        self._publisher.withdraw(self._permit)

    def send_score(self, message: bytes) -> None:
        self._publisher.send_now(self._score, message)

    def publish_mode(self, mode: Mode, *, can_stop: bool) -> None:
        """To a controller, a stream that cannot stop the rig is not armed."""
        if can_stop:
            payload = f'{{"mode":"{mode}"}}'
        else:
            payload = f'{{"mode":"{"shadow" if mode == "armed" else mode}","can_stop":false}}'
        self._publisher.retain_in_turn(self._mode, payload.encode())
