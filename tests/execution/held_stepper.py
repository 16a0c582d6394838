"""Steppers that hold a run at a known point, however fast the machine."""

import os
import time
from dataclasses import dataclass, field
from pathlib import Path

from execution.process_helpers import saved_cost


@dataclass
class Euler:
    def step(self, step):
        self.hold()
        return step.x + step.drift() * step.dt + (step.diffusion() * step.dW).sum(axis=1)

    def hold(self):
        pass


@dataclass
class HeldOnceSaved(Euler):
    """Given a checkpoint, it steps slowly until that holds some work, and then waits for ever."""

    _checkpoint: Path | None = None  # Private, so not an option that the checkpoint records.

    def hold(self):
        if self._checkpoint is not None:
            time.sleep(1e6 if saved_cost(self._checkpoint) else 0.05)


@dataclass
class HeldInWorkers(Euler):
    """Each worker leaves its process id in the folder, and waits for a file called go."""

    folder: Path
    parent: int = field(default_factory=os.getpid)
    then_fails: bool = False

    def hold(self):
        if os.getpid() == self.parent:
            return
        (self.folder / f"{os.getpid()}.pid").touch()
        while not (self.folder / "go").exists():
            time.sleep(0.01)
        if self.then_fails:
            raise RuntimeError("let go")

    def is_holding(self, process_id="*"):
        return any(self.folder.glob(f"{process_id}.pid"))

    def let_go(self):
        (self.folder / "go").touch()
