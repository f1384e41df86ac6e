"""Everything that talks to Kafka. Importing this package, or its settings, loads no Kafka client."""
