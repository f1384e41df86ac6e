"""`publish --watch` against the real broker."""

import socket

from streams.kafka.settings import KafkaSettings


def drop_arrivals(folder, count):
    folder.mkdir()
    for number in range(count):
        (folder / f"{number}.csv").write_text(f"sensor,time\nW,2026-03-01T00:{number:02}:49.696522011Z\n")
    return folder


def test_a_kill_loses_no_record(site, tmp_path):
    folder = drop_arrivals(tmp_path / "drop", 40)
    site.create_topics()
    first = site.start("publish", "--watch", folder, "--settle", "0")
    site.until(lambda: first.output().count("Sent") >= 2)
    first.kill()
    first.wait()
    second = site.start("publish", "--watch", folder, "--settle", "0")
    site.until(lambda: "Watching" in second.output())
    site.until(lambda: len(list(folder.glob(".faultwave/*/[0-9a-f][0-9a-f]*"))) == 40)
    second.terminate()
    assert second.wait(30) == 0
    values = [record.value for record in site.records("arrivals")]
    assert len(set(values)) == 40
    assert len(values) <= 41


def test_with_no_broker_it_keeps_the_records_and_still_stops_cleanly(site, tmp_path):
    folder = drop_arrivals(tmp_path / "drop", 1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        site.settings = KafkaSettings(f"127.0.0.1:{closed.getsockname()[1]}", site.settings.prefix)
        process = site.start("publish", "--watch", folder, "--settle", "0")
        site.until(lambda: "will be tried again" in process.output())
        process.terminate()
        assert process.wait(30) == 0
    assert "Traceback" not in process.output()
    assert [path.name for path in folder.rglob("*") if path.is_file()] == ["0.csv"]
