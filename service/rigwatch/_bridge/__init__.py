"""From a DAQ that does not speak MQTT to the broker."""
