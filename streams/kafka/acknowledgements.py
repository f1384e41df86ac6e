"""A console's dealings with the acknowledgements topic, which an installation may lack."""

import asyncio
from collections.abc import Iterable

from streams.kafka.clients import CONNECT_WAIT_S, open_producer
from streams.kafka.settings import ACKNOWLEDGEMENTS, BrokerError, KafkaSettings
from streams.kafka.survey import open_survey
from streams.wire.acknowledgements import Acknowledgement, encode_acknowledgement


async def require_right(settings: KafkaSettings, operation: str) -> None:
    """Raises `BrokerError` with what to do. Merely trying could make a topic with the broker's defaults."""
    name = settings.topic(ACKNOWLEDGEMENTS)
    async with open_survey(settings) as survey:
        topic = (await survey.cluster()).topics[name]
    if topic.is_missing:
        raise BrokerError(f"the topic {name} does not exist. Run `faultwave topics`.")
    if topic.allowed is not None and operation not in topic.allowed:
        raise BrokerError(f"this login needs Read and Write on the topic {name}. Grant them with an ACL.")


async def send_acknowledgements(settings: KafkaSettings, entries: Iterable[Acknowledgement]) -> None:
    """Returns once the broker holds them all. After a `BrokerError` it may hold some."""
    topic = settings.topic(ACKNOWLEDGEMENTS)
    async with open_producer(settings) as producer:
        try:
            async with asyncio.timeout(CONNECT_WAIT_S):
                sent = [
                    await producer.send(topic, encode_acknowledgement(entry), entry.alarm.encode())
                    for entry in entries
                ]
                await asyncio.gather(*sent)
        except TimeoutError:
            raise BrokerError(f"Kafka at {settings.broker} does not answer") from None
