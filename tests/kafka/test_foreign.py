"""What librdkafka, transactions and a platform team do to the topics, met by one set of workers."""

import json
import re
import signal
import urllib.request

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic

from processors.model.records import Arrival, Front
from processors.model.timebase import NS_PER_S
from streams.kafka.forwarding import home_partition
from streams.kafka.log import Output
from streams.simulator import Fault, simulate_records
from streams.wire.arrivals import encode_arrival
from streams.wire.chunks import encode_chunk
from tests.networks import START_NS

CODECS = ("gzip", "snappy", "lz4", "zstd")
PARTITIONS = 3


def arrival(sensor, fault):
    return encode_arrival(
        Arrival(sensor, (Front(START_NS + fault * 100 * NS_PER_S + 50_000 * (sensor == "E")),))
    )


def vendor(site, **options):
    return Producer({"bootstrap.servers": site.settings.broker, "linger.ms": 100, **options})


def zone(site):
    return next(iter(site.grid.zone_of.values()))


def send_faults(site, faults):
    site.send(*(Output("arrivals", zone(site), arrival(end, fault)) for fault in faults for end in "WE"))


def alarmed(site):
    """How many events the alarms name."""
    site.catch_up("alarm", "locations")
    return len({event for alarm in site.messages("alarms") for event in alarm["events"]})


def make_anew(site, name, partitions=1, **configs):
    admin, topic = AdminClient({"bootstrap.servers": site.settings.broker}), site.settings.topic(name)
    admin.delete_topics([topic])[topic].result()
    config = {"message.timestamp.type": "LogAppendTime", **configs}
    admin.create_topics([NewTopic(topic, partitions, 1, config=config)])[topic].result()
    site.until(lambda: admin.list_topics(topic).topics[topic].partitions)


def counted(worker, series):
    url = re.search(r"metrics at (\S+)", worker.output())[1]
    with urllib.request.urlopen(url) as answer:
        found = re.search(rf"^faultwave_{re.escape(series)} (\S+)", answer.read().decode(), re.MULTILINE)
    return float(found[1]) if found else 0


def test_a_vendors_codecs_partitioner_and_transactions_give_each_fault_once(site):
    site.create_topics(PARTITIONS)
    make_anew(
        site, "locations", PARTITIONS, **{"compression.type": "snappy"}
    )  # Java's framing, not librdkafka's
    topic, key = site.settings.topic("arrivals"), zone(site)
    home = home_partition(key.encode(), PARTITIONS)
    worker = site.worker()

    bomber = vendor(site, **{"compression.type": "zstd", "message.max.bytes": 10**8})
    bomber.produce(topic, bytes(70 * 2**20), key, partition=home)
    bomber.flush()
    for fault in range(9):
        producer = vendor(site, **{"compression.type": CODECS[fault % 4]})
        producer.produce(topic, arrival("W", fault) + b" " * 500, key)  # or it is not worth compressing
        producer.flush()
        site.send(Output("arrivals", key, arrival("E", fault)))
    producer = vendor(site, **{"transactional.id": site.settings.prefix})
    producer.init_transactions()
    for fault, finish in ((9, producer.commit_transaction), (10, producer.abort_transaction)):
        producer.begin_transaction()
        for end in "WE":
            producer.produce(topic, arrival(end, fault), key, partition=home)
        producer.flush()
        finish()

    site.until(lambda: alarmed(site) >= 10)
    assert [event["method"] for event in site.settled_events()] == ["double_ended"] * 10
    assert alarmed(site) == 10
    forwarded = [
        r.value.rstrip() for r in site.records("arrivals") if r.partition == home and r.value.endswith(b"  ")
    ]
    assert forwarded == [arrival("W", fault) for fault in range(9)]
    assert counted(worker, 'forwarded_records_total{stage="locate"}') == 9
    assert worker.output().count("partitioner=murmur2_random") == 1
    (letter,) = site.messages("dead-letters")
    assert "expands to over 64 MiB" in letter["reason"]
    assert counted(worker, 'drops_total{reason="undecodable",stage="locate"}') == 1
    tail = site.command("tail", "arrivals", "--no-follow", "--json")
    assert "expands to over 64 MiB" in tail.stderr
    assert sum(json.loads(line)["type"] == "arrival" for line in tail.stdout.splitlines()) == 9 * 3 + 2

    def misplace(name, key, value):
        wrong = (home_partition(key.encode(), PARTITIONS) + 1) % PARTITIONS
        site.send(Output(name, key, value, wrong))

    chunks = list(simulate_records(site.grid, [Fault("L1", 30.0, START_NS + 2000 * NS_PER_S)]))
    for chunk in chunks:
        misplace("waveforms", chunk.sensor, encode_chunk(chunk))
    site.until(lambda: alarmed(site) == 11)
    event = site.settled_events()[-1]
    assert abs(event["distance_km"] - 30) < 0.5
    misplace("locations", event["id"], json.dumps(event | {"revision": 99, "kind": "retracted"}).encode())
    site.until(lambda: site.messages("alarms")[-1]["action"] == "clear")
    assert counted(worker, 'forwarded_records_total{stage="detect"}') == len(chunks)
    assert "shrank" not in worker.output() + tail.stderr


def test_topics_made_anew_under_a_worker_or_while_it_is_down_cost_no_new_fault(site):
    site.create_topics(partitions=1)
    worker, tail = site.worker(), site.start("tail", "arrivals", "--json")
    send_faults(site, [0])
    site.until(lambda: alarmed(site) == 1 and tail.output().count('"arrival"') == 2)

    for process in (worker, tail):  # so that the new log passes the old offset unseen
        process.send_signal(signal.SIGSTOP)
    make_anew(site, "arrivals")
    send_faults(site, [1, 2])
    for process in (worker, tail):
        process.send_signal(signal.SIGCONT)
    site.until(lambda: alarmed(site) == 3)
    site.until(lambda: len({line for line in tail.output().splitlines() if '"arrival"' in line}) == 6)
    assert "arrivals partition 0 shrank or was made anew" in tail.output()
    assert counted(worker, 'log_breaks_total{stage="locate",topic="arrivals"}') == 1

    for name in ("episodes", "alarm-state"):
        keys = {record.key for record in site.records(name)}
        make_anew(site, name, **{"cleanup.policy": "compact"})
        site.until(lambda name=name, keys=keys: {record.key for record in site.records(name)} >= keys)
        assert f"{name} topic shrank or was made anew" in worker.output()

    worker.terminate()
    worker.wait()
    for name in ("arrivals", "locations"):
        make_anew(site, name)
    send_faults(site, range(3, 9))
    worker = site.worker("locate")
    assert len(site.settled_events()) == 6
    assert "arrivals partition 0 shrank or was made anew" in worker.output()
    worker = site.worker("alarm")
    site.until(lambda: alarmed(site) == 9)
    assert "locations partition 0 shrank or was made anew" in worker.output()
