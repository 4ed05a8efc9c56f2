"""Only the neural networks need torch, which a plain install lacks."""

from importlib.util import find_spec

from rigwatch.errors import InputError, install_advice

TORCH_ADVICE = f"It needs torch. {install_advice('train')}"


class LacksTorch(InputError):
    def __init__(self, purpose: str) -> None:
        super().__init__(f"{purpose} needs torch. {install_advice('train')}")


def has_torch() -> bool:
    return find_spec("torch") is not None


def require_torch(purpose: str) -> None:
    if not has_torch():
        raise LacksTorch(purpose)
