"""How far the detectors have read, for a locator that may have no right to know."""

import logging

from aiokafka.errors import GroupAuthorizationFailedError, TopicAuthorizationFailedError

from streams.kafka.log import Log, Progress
from streams.kafka.rights import UNSEEN_BACKLOG
from streams.kafka.settings import DETECT, WAVEFORMS

logger = logging.getLogger(__name__)


class DetectorsProgress:
    def __init__(self, log: Log) -> None:
        self._log = log
        self._is_refused = False

    async def ask(self) -> tuple[dict[int, int], dict[int, Progress]]:
        """The waveforms' ends and the detectors' progress, by partition. Both are empty once refused."""
        if not self._is_refused:
            try:
                ends = await self._log.end_offsets(WAVEFORMS)
                return ends, await self._log.progress(DETECT, WAVEFORMS, ends)
            except (GroupAuthorizationFailedError, TopicAuthorizationFailedError):
                self._is_refused = True
                logger.warning("this login may not see how far the detectors are: %s", UNSEEN_BACKLOG)
        return {}, {}
