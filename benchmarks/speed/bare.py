"""The baselines of the Kafka benchmarks: aiokafka with its defaults, and nothing else.

`python bare.py BROKER GROUP SOURCE [TARGET]` discards SOURCE, but passes a header's value on to TARGET.
"""

import asyncio
import sys

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer

# As often as a worker commits, so that the pace of both is read in the same way.
_COMMIT_EVERY_MS = 200


async def consume(broker: str, group: str, source: str, target: str | None = None) -> None:
    consumer = AIOKafkaConsumer(
        source,
        bootstrap_servers=broker,
        group_id=group,
        auto_offset_reset="earliest",
        auto_commit_interval_ms=_COMMIT_EVERY_MS,
    )
    async with consumer, AIOKafkaProducer(bootstrap_servers=broker, acks="all") as producer:
        print("ready, with", source, file=sys.stderr, flush=True)
        while True:
            for rows in (await consumer.getmany(timeout_ms=1000)).values():
                for row in rows if target else ():
                    if row.headers:
                        await producer.send(target, row.headers[0][1], b"relay", headers=list(row.headers))


if __name__ == "__main__":
    asyncio.run(consume(*sys.argv[1:]))
