"""These helpers run the command line inside the test's own process."""

import contextlib
import io
import json
import shlex
from typing import NamedTuple

from mlmc_plugins.cli import main

QUICK = "--eps 0.02 --seed 1 --workers 1"


class Done(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not strict JSON")

        return json.loads(self.out, parse_constant=refuse)


def mlmc(line, *more):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([*shlex.split(line), *map(str, more)])
    assert "Traceback" not in err.getvalue(), err.getvalue()
    return Done(status, out.getvalue(), err.getvalue())
