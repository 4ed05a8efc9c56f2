"""From the permit and the stop to the coil of a Modbus I/O module."""
