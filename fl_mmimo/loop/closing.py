"""The end of a run: its status and its plot."""

from contextlib import suppress

from fl_mmimo.common.errors import FlMmimoError
from fl_mmimo.engine.engine import Engine
from fl_mmimo.records.rows import Status
from fl_mmimo.report.tables import plot_run


def close(engine: Engine, error: BaseException | None = None) -> None:
    """End a run, in order or by this error, and let go of its folder."""
    recorder = engine.state.recorder
    try:
        # A full disk must not hide the cause.
        with suppress(*((FlMmimoError,) if error else ())), engine.state.noting():
            if error is None:
                engine.end()
                engine.note_status(Status.FINISHED)
            elif isinstance(error, Exception):
                engine.abort()
            else:
                recorder.set_status(Status.INTERRUPTED)
            if recorder.is_writing:
                plot_run(engine.ledger)
    finally:
        recorder.release()
