"""Runs watchers until a signal comes, through any outage of the broker."""

import signal
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from streams.dropfolder.watcher import Watcher
from streams.kafka.settings import BrokerError

POLL_S = 0.5
RETRY_S = 3.0
# Listing a full folder takes at most a fifth of the time, unless that would delay a record too long.
_REST_PER_WORK = 4
_LONGEST_REST_S = 5.0


class _Stopped(BaseException):
    pass


class Stop:
    """SIGTERM and Ctrl-C break into a wait, but never into the moving of files."""

    def __init__(self) -> None:
        self.is_asked = self._may_break_in = False
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._ask)

    def _ask(self, *_: object) -> None:
        was_asked, self.is_asked = self.is_asked, True
        if self._may_break_in and not was_asked:
            raise _Stopped

    @contextmanager
    def breaking_in(self) -> Iterator[None]:
        self._may_break_in = True
        try:
            if self.is_asked:
                raise _Stopped
            yield
        finally:
            self._may_break_in = False


def watch(
    watchers: Sequence[Watcher],
    stop: Stop,
    say: Callable[[str], None],
    when_idle: Callable[[], None] | None = None,
) -> None:
    outage = None
    with suppress(_Stopped):
        while True:
            started_s = time.process_time()
            try:
                more = [watcher.turn(lambda: stop.is_asked) for watcher in watchers]
                if when_idle and not any(more):
                    when_idle()
                work_s = time.process_time() - started_s
                rest_s = 0.0 if any(more) else min(max(POLL_S, _REST_PER_WORK * work_s), _LONGEST_REST_S)
                outage = None
            except BrokerError as error:
                if str(error) != outage:
                    say(f"warning: records are kept, and will be tried again: {error}")
                outage, rest_s = str(error), RETRY_S
            with stop.breaking_in():
                time.sleep(rest_s)
