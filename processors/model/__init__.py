"""The records that flow between the processors. They hold data, and run no solver."""
