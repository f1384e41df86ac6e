"""What moves records: files, wire formats, Kafka, the in-process runner and the simulator."""
